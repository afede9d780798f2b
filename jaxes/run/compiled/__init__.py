"""Runs whose objective JAX can trace: the loop is compiled together with it."""
