"""The Numba engine. Only `engine` is imported from outside, and only when it will run."""
