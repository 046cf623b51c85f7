"""Ridge, a learnt penalty and a robust fit, on scikit-learn's diabetes data with five typos."""

from sklearn.datasets import load_diabetes

import torchband as tb

data = load_diabetes(as_frame=True)  # its columns share one scale, as one penalty needs
x = data.data.assign(intercept=1)
y = data.target.copy()
y.iloc[[10, 100, 200, 300, 400]] *= 10  # a slipped decimal point

# The robust fit's scores need ArviZ, from the extra `loo`.
comparison = tb.bayes.compare(x, y, "evidence", likelihood="student-t", methods=["svi"])
for name, score in comparison.scores.items():
    print(f"{name}: leave-one-out log density {score.log_density:.0f}")
print("Discounted rows:", comparison.discounted.nonzero().flatten().tolist())
tb.plot.intervals(comparison).figure.savefig("intervals.png", dpi=150)

# On the table as published: s1 and s2 are strongly correlated, which mean-field cannot show.
clean = tb.bayes.compare(x, data.target, "evidence", methods=["svi", "mean-field"])
print(clean)
tb.plot.ellipses(clean, pair=(4, 5)).figure.savefig("ellipses.png", dpi=150)
top, _, _ = tb.plot.regularizer_path(x, data.target)
top.figure.savefig("path.png", dpi=150)
