"""Handles constraints, by a penalty on the losses and by keeping the run's answer feasible."""
