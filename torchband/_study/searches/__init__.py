"""The ways in which a study judges its rows, and chooses what to measure next."""
