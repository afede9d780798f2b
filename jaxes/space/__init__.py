"""The user's x as a flat vector: pytrees, scales and bounds."""
