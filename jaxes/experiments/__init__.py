"""Runs several strategies on several problems, and compares them in tables."""
