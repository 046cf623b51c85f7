"""Policies. Each is written once, and serves both `simulate` and `Experiment`."""
