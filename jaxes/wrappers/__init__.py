"""Strategies that add one feature to any other strategy. `stack.py` puts them together."""
