"""How good the answers are, beside peers."""
