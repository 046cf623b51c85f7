"""Learn to name a wine's grape, told only whether each guess was right.

Each grape is an arm with a model of its own. The data are Forina's, from scikit-learn.
"""

import torch
from sklearn.datasets import load_wine

import torchband as tb

measurements, grapes = map(torch.tensor, load_wine(return_X_y=True))
standard = (measurements - measurements.mean(0)) / measurements.std(0)
with_intercept = torch.nn.functional.pad(standard, (1, 0), value=1.0)
bandit = tb.ClassificationBandit(with_intercept, grapes)

for policy in tb.Uniform(), tb.GreedyOFU(), tb.LinUCB(0.5), tb.Thompson(scale=0.1):
    run = tb.simulate(bandit, policy, rounds=300, trials=20)
    late = (run.regret[-1] - run.regret[-101]) / 100
    name = type(policy).__name__
    print(f"{name:10} {run.regret[-1]:5.1f} mistakes in 300 wines, {late:.1%} of the last 100")
