"""A world given by a table of means, such as a measured grid."""

import torch
from torch import Tensor

from torchband._base import checks, labelled
from torchband._worlds.noise import KINDS, checked_noise, describe_noise, is_kind, require_chances
from torchband._worlds.protocol import Bandit, State, require_row_for_each_trial, rows_for


class TableBandit(Bandit):
    """Fixed arms with any means, linear in the features or not.

    Regret and `run.wrong` are about these means. `run.theta` is their least-squares fit over the
    arms, and `run.mse` is measured against it.

    Args:
        arms: (K, d), the features that policies and rules see.
        means: (K,), or (trials, K) for a table in each trial.
        noise_std: the noise's standard deviation: a number, or (K,). Policies and rules are told
            the largest.
        noise: as for `LinearBandit`, or "bernoulli" for rewards of 0 and 1, whose means lie in
            [0, 1] and decide the noise.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.TableBandit([[1, 0], [0, 1]], [0.2, 0.6], noise="bernoulli")
        >>> int(tb.simulate(bandit, tb.Thompson(), rounds=200, trials=100).pulls.argmax())
        1
    """

    arms: Tensor

    def __init__(
        self,
        arms: checks.ArrayLike,
        means: checks.ArrayLike,
        *,
        noise_std: checks.ArrayLike = 1.0,
        noise: str | checks.ArrayLike = "gaussian",
    ) -> None:
        self.arms = checks.arm_matrix(arms).cpu()
        self.means = _checked_means(means, len(self.arms))
        if self.means.ndim == 1:
            labelled.warn_of_reordered_rows(arms=arms, means=means)
        self.noise_std = _checked_noise_std(noise_std, len(self.arms))
        self.noise = checked_noise(noise, KINDS)
        if is_kind(self.noise, "bernoulli"):
            require_chances(self.means)

    def check(self, trials: int) -> None:
        require_row_for_each_trial("means", self.means, trials)

    def init(self, trials: Tensor, normals: Tensor) -> State:
        noise_std = torch.as_tensor(self.noise_std, dtype=torch.float64, device="cpu")
        return {
            "means": rows_for(trials, self.means).to(normals),
            "noise_std": noise_std.expand(1, len(self.arms)).to(normals),
        }

    def true_means(self, state: State) -> Tensor:
        return state["means"]

    def rewards(self, state: State, choice: Tensor, means: Tensor, noise: Tensor) -> Tensor:
        if is_kind(self.noise, "bernoulli"):
            return super().rewards(state, choice, means, noise)
        return means + state["noise_std"][0].index_select(0, choice) * noise

    def __repr__(self) -> str:
        return f"TableBandit(dim={self.dim}, {len(self.arms)} arms, {describe_noise(self.noise)})"


def _checked_means(means: checks.ArrayLike, count: int) -> Tensor:
    table = checks.real_tensor("means", means, dtype=torch.float64).detach().cpu().clone()
    if table.ndim not in (1, 2) or table.shape[-1] != count or not len(table):
        raise ValueError(
            f"means must have shape ({count},) or (trials, {count}), one for each of the arms, "
            f"got {tuple(table.shape)}"
        )
    return table


def _checked_noise_std(noise_std: checks.ArrayLike, count: int) -> float | Tensor:
    sizes = checks.real_tensor("noise_std", noise_std, dtype=torch.float64).detach().cpu()
    if sizes.shape not in ((), (count,)):
        raise ValueError(
            f"noise_std must be a number or have shape ({count},), got {tuple(sizes.shape)}"
        )
    smallest = checks.non_negative("noise_std", sizes.min())
    return sizes.clone() if sizes.ndim else smallest
