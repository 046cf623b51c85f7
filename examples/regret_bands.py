"""The usual figure of a bandit paper: regret with bands, for several weights of exploration.

The digits are Alpaydin and Kaynak's, from scikit-learn. The figure goes to regret_bands.png.
"""

from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import torchband as tb

images, digits = load_digits(return_X_y=True)
panels = [
    ("Fresh contexts: 12 arms, d = 6", tb.RandomContextBandit(6, 12), 1000, (1, 5, 10)),
    ("Digits: 10 classes, d = 64", tb.ClassificationBandit(images / 16, digits), 8, (0.2, 1, 2)),
]

figure = Figure(figsize=(10, 4), layout="constrained")
for ax, (title, bandit, trials, alphas) in zip(figure.subplots(1, 2), panels, strict=True):
    policies = {f"LinUCB, α = {alpha}": tb.LinUCB(alpha) for alpha in alphas}
    policies["Thompson"] = tb.Thompson()
    runs = {
        name: tb.simulate(bandit, policy, rounds=1000, trials=trials)
        for name, policy in policies.items()
    }
    tb.plot.regret(runs, ax=ax).set_title(f"{title}, {trials:,} trials")
    print(title)
    for name, run in runs.items():
        print(f"  {name:16} regret {run.regret[-1]:6.1f} ± {2 * run.regret_stderr[-1]:.1f}")
figure.savefig("regret_bands.png", dpi=130)
