"""Compare the policies on a θ and on noise taken from real data.

Both come from a regression on the diabetes data that ships with scikit-learn.
"""

import torch
from sklearn.datasets import load_diabetes

import torchband as tb

x, y = map(torch.from_numpy, load_diabetes(return_X_y=True))
x, y = x / x.std(0), (y - y.mean()) / y.std()
theta = tb.ridge_estimate(x, y)
residuals = y - x @ theta
bandit = tb.LinearBandit(theta=theta, noise=residuals, noise_std=residuals.std().item())

print(f"{'policy':<12}{'MSE':>10}{'regret':>10}")
for policy in tb.Orthogonal(), tb.Uniform(), tb.OFUL(), tb.Thompson(), tb.GreedyOFU():
    run = tb.simulate(bandit, policy, rounds=2000, trials=500)
    print(f"{type(policy).__name__:<12}{run.mse[-1]:>10.4f}{run.regret[-1]:>10.0f}")
