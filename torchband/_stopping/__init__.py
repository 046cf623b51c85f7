"""Stop rules, and the evidence that they read."""
