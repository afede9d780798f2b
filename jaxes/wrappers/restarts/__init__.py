"""Implements `restarts=True`, which starts one strategy many times within one run."""
