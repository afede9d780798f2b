"""Runs whose objective is plain Python, or is evaluated by the user."""
