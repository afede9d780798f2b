"""Runs strategies: one run or many, compiled or on the host."""
