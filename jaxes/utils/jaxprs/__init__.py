"""Inspects traced functions: what they cost, what data they hold, and their callbacks."""
