"""The ridge estimator and its confidence sets."""
