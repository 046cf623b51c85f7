"""A policy of your own. It runs batched, on the ball or on arms, and in `Experiment` too."""

import torch

import torchband as tb


class EpsilonGreedy(tb.Policy):
    def draws(self, dim: int) -> int:
        return dim + 1  # a random direction, and a coin

    def act(self, state: dict, context: tb.Context) -> tuple[torch.Tensor, dict]:
        direction, coin = context.normals[:, :-1], context.normals[:, -1:]
        explore = torch.special.ndtr(coin) < 0.1
        return context.actions.best(torch.where(explore, direction, context.estimate)), state


print(tb.simulate(tb.LinearBandit(5), EpsilonGreedy(), rounds=500, trials=1000))
