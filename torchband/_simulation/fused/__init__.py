"""The Numba engine. Only `scope` may be imported before it is certain to run."""
