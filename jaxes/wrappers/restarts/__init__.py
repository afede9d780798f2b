"""`restarts=True`: many starts of one strategy within one run."""
