"""A Gaussian process on the factors, which is the model of `terms="auto"`. See docs/model.md."""
