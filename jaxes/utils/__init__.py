"""Helpers that know nothing of evolution strategies: pytrees, input checks and JAX's settings."""
