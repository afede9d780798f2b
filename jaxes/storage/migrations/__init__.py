"""Converts what earlier releases stored, once, when it is read."""
