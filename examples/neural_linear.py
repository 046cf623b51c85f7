"""A neural-linear bandit: a network learns the features, and Ridge keeps a model for each arm.

Each handwritten digit is a context, each of the ten labels is an arm, and only the right label
pays 1. The method is from Riquelme, Tucker and Snoek, "Deep Bayesian Bandits Showdown" (2018).
The digits are Alpaydin and Kaynak's, from scikit-learn.
"""

from collections.abc import Callable

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchband as tb

ARMS, FEATURES, BATCH = 10, 32, 16
BATCHES_BETWEEN_TRAININGS = 20
NOISE_STD = 0.2

pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
digits = TensorDataset(pixels.float() / 8 - 0.6, labels)


def upper_bounds(head: tb.Ridge, features: Tensor) -> Tensor:
    """(arms, n): the prediction, plus its width times the size of the noise."""
    return head(features) + NOISE_STD * head.width(features)


def posterior_draws(head: tb.Ridge, features: Tensor) -> Tensor:
    """(arms, n): the prediction under a fresh draw of each arm's weights for each row."""
    weights = tb.bayes.from_ridge(head, noise_std=NOISE_STD).sample(len(features))
    return torch.einsum("nad,nd->an", weights, features.double())


def train(body: nn.Module, last_layer: nn.Module, log: TensorDataset) -> None:
    """Fit the network to the rewards of the arms that were played."""
    optimizer = torch.optim.Adam([*body.parameters(), *last_layer.parameters()], lr=0.01)
    for _ in range(8):
        for x, arms, rewards in DataLoader(log, batch_size=128, shuffle=True):
            predictions = last_layer(body(x)).gather(1, arms[:, None])[:, 0]
            optimizer.zero_grad()
            nn.functional.mse_loss(predictions, rewards).backward()
            optimizer.step()


def play(score: Callable[[tb.Ridge, Tensor], Tensor]) -> Tensor:
    """The reward for each digit, when the arm with the highest score is played."""
    torch.manual_seed(0)
    body = nn.Sequential(nn.Linear(64, FEATURES), nn.Tanh())
    last_layer = nn.Linear(FEATURES, ARMS, bias=False)
    head = tb.Ridge(FEATURES, batch_shape=ARMS)
    played = []
    for x, truth in DataLoader(digits, batch_size=BATCH, shuffle=True):
        features = body(x).detach()
        arms = score(head, features).argmax(0)
        rewards = (arms == truth).float()
        head.update(features, rewards, index=arms)
        played.append((x, arms, rewards))
        if len(played) % BATCHES_BETWEEN_TRAININGS == 0:
            all_x, all_arms, all_rewards = map(torch.cat, zip(*played, strict=True))
            train(body, last_layer, TensorDataset(all_x, all_arms, all_rewards))
            # The features have changed, so the arms' models are fitted again.
            head = tb.Ridge(FEATURES, batch_shape=ARMS)
            head.update(body(all_x), all_rewards, index=all_arms)
    return torch.cat([rewards for _, _, rewards in played])


for score in upper_bounds, posterior_draws:
    rewards = play(score)
    first, last = rewards[:300].mean(), rewards[-300:].mean()
    print(f"{score.__name__}: {first:.0%} of the first 300 digits right, {last:.0%} of the last")
