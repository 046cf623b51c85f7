"""Linear algebra, with no knowledge of bandits."""
