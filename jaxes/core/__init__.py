"""What all strategies share: their contract, a run's state and step, and the numerical tools."""
