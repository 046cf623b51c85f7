"""Learn to name a wine's grape, told only whether each guess was right.

Each wine is a decision set with one arm for each grape. The data are Forina's, from scikit-learn.
"""

import torch
from sklearn.datasets import load_wine

import torchband as tb

measurements, grapes = map(torch.tensor, load_wine(return_X_y=True))
standard = (measurements - measurements.mean(0)) / measurements.std(0)
contexts = torch.nn.functional.pad(standard, (1, 0), value=1.0)

# Each grape has a block of the features, and so coefficients, of its own.
arms = torch.stack([torch.block_diag(wine, wine, wine) for wine in contexts])
is_right = torch.nn.functional.one_hot(grapes)
bandit = tb.ContextualBandit(arms, is_right, noise_std=0.1)

for policy in tb.Uniform(), tb.GreedyOFU(), tb.OFUL(), tb.Thompson():
    run = tb.simulate(bandit, policy, rounds=300, trials=20)
    late = (run.regret[-1] - run.regret[-101]) / 100
    name = type(policy).__name__
    print(f"{name:10} {run.regret[-1]:5.1f} mistakes in 300 wines, {late:.1%} of the last 100")
