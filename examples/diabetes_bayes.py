"""Ridge beside the posterior, on scikit-learn's diabetes data in its raw units."""

import numpy as np
from sklearn.datasets import load_diabetes

import torchband as tb

data = load_diabetes(scaled=False)
x = np.column_stack([data.data, np.ones(len(data.target))])
comparison = tb.bayes.compare(
    x,
    data.target,
    regularizer=[1.0] * 10 + [0.0],  # a flat prior on the intercept
    names=[*data.feature_names, "intercept"],
    methods=["exact", "svi", "mean-field", "nuts"],
)
print(comparison)

# s1 and s2 are strongly correlated, which the mean-field guide cannot show.
tb.plot.ellipses(comparison, pair=(4, 5)).figure.savefig("ellipses.png", dpi=150)
tb.plot.intervals(comparison).figure.savefig("intervals.png", dpi=150)
