"""Maps between the user's x and a strategy's flat vector: pytrees, scales and bounds."""
