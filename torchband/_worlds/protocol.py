"""What a simulation asks of a world."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchband._actions.arms import uniform_index
from torchband._base import checks
from torchband._estimation.reward_range import BINARY_NOISE_STD
from torchband._worlds.noise import is_kind, subgaussian_factor

State = dict[str, Tensor]


class Bandit(ABC):
    """A world for `simulate`. Subclass it, set `arms`, and write `true_means`.

    A world is pure, as a policy is: it keeps nothing on itself while it plays, never changes its
    `state`, and draws no random numbers of its own.

    Attributes:
        arms: (K, d); or (n, K, d) for n decision sets, of which each round offers one; or None
            for the unit ball, in which case set `dim` too.
        noise: the kind of the numbers that `rewards` is given. "gaussian", "uniform",
            "rademacher", and (n,) residuals to resample, come with mean 0 and variance 1.
            "bernoulli" gives uniform numbers in [0, 1), and declares every reward 0 or 1.
        noise_std: the noise's standard deviation.

    Examples:
        >>> import torch, torchband as tb
        >>> class Curved(tb.Bandit):
        ...     arms = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
        ...     def true_means(self, state):
        ...         return torch.tensor([[0.0, 1.0, 0.5]])
        >>> tb.simulate(Curved(), tb.Uniform(), rounds=10, trials=100).pulls.shape
        torch.Size([3])
    """

    arms: Tensor | None = None
    noise: str | Tensor = "gaussian"
    noise_std: float | Tensor = 1.0

    def check(self, trials: int) -> None:  # noqa: B027  # optional
        """Raise if the world cannot serve so many trials."""

    def init(self, trials: Tensor, normals: Tensor) -> State:
        """What is fixed throughout some trials, as a dict of tensors on `normals.device`.

        Each tensor has the trials as its first axis, or a first axis of 1 if all share it.

        Args:
            trials: (trials,), their numbers, on the CPU.
            normals: (trials, d), standard normals for a world that differs by trial.
        """
        return {}

    @abstractmethod
    def true_means(self, state: State) -> Tensor:
        """Each arm's mean reward: (trials, K), or (trials, n, K) for decision sets.

        The first axis may be 1. On the unit ball the means are linear: return θ, (trials, d).
        """

    def offer(self, state: State, uniform: Tensor) -> Tensor:
        """(trials,): this round's decision set, from uniform numbers. By default, any alike."""
        assert self.arms is not None
        return uniform_index(uniform, len(self.arms))

    def rewards(self, state: State, choice: Tensor, means: Tensor, noise: Tensor) -> Tensor:
        """(trials,): the rewards of each trial's choice, from its true mean and fresh noise."""
        if is_kind(self.noise, "bernoulli"):
            return (noise < means).to(means.dtype)
        return means + self.noise_std * noise

    @property
    def dim(self) -> int:
        """The number of features, d."""
        if self.arms is None:
            raise ValueError(f"{type(self).__name__} must set arms, or dim for the unit ball")
        return checks.real_tensor("arms", self.arms).shape[-1]

    @property
    def subgaussian_constant(self) -> float:
        """What policies and stop rules are told of the noise: one constant for all arms."""
        if is_kind(self.noise, "bernoulli"):
            return BINARY_NOISE_STD
        largest = torch.as_tensor(self.noise_std, dtype=torch.float64, device="cpu").max()
        return float(largest) * subgaussian_factor(self.noise)


def checked_rewards(
    bandit: Bandit, state: State, choice: Tensor, means: Tensor, noise: Tensor
) -> Tensor:
    """`bandit.rewards`, with the shape that it returns checked, but not the values."""
    rewards = bandit.rewards(state, choice, means, noise)
    if not isinstance(rewards, Tensor) or rewards.shape != means.shape:
        raise ValueError(
            f"{type(bandit).__name__}.rewards must return a tensor of shape "
            f"{tuple(means.shape)}, got {getattr(rewards, 'shape', rewards)}"
        )
    return rewards.to(means.dtype)


def rows_for(trials: Tensor, values: Tensor) -> Tensor:
    """The rows of `values` (all trials, m) for `trials`. Shared values (m,) give one row."""
    return values.unsqueeze(0) if values.ndim == 1 else values[trials]


def require_row_for_each_trial(name: str, values: Tensor | None, trials: int) -> None:
    if values is not None and values.ndim == 2 and len(values) != trials:
        raise ValueError(f"trials must equal the {len(values)} rows of {name}, got {trials}")
