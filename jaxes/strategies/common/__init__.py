"""Data structures, statistics and models from which the strategies are built."""
