"""Low-rank steps: `LowRankES`, its factors, and the evaluation of an objective on them."""
