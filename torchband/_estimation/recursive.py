"""The ridge fit inside a simulation, where θ is known to the simulator."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchband._linalg.batched import dot, matvec, scaled, trials_last


class Innovation(NamedTuple):
    """What an action x and its reward tell a fit."""

    spread: Tensor
    """rootᵀx."""
    gain: Tensor
    """W⁻¹x."""
    variance: Tensor
    """1 + xᵀW⁻¹x."""
    surprise: Tensor
    """The reward less its prediction."""


class Fit(NamedTuple):
    """One fit for each trial.

    It follows the error θ̂ − θ rather than θ̂, so that a large θ costs no digits.
    """

    error: Tensor
    root: Tensor
    """(trials, d, d), with W⁻¹ = root rootᵀ."""
    log_det: Tensor
    """log det(W W₀⁻¹)."""
    objective: Tensor
    """‖y − Xθ̂‖² + θ̂ᵀW₀θ̂."""

    @classmethod
    def start(cls, theta: Tensor, root: Tensor) -> "Fit":
        """The fit with no data. `root` may be empty if all actions will be eigenvectors of W."""
        roots = root.to(theta).expand(len(theta), -1, -1)
        zeros = theta.new_zeros(len(theta))
        return cls(error=-theta, root=trials_last(roots), log_det=zeros, objective=zeros.clone())

    def innovation(self, x: Tensor, noise: Tensor) -> Innovation:
        """What the action x and the reward ⟨x, θ⟩ + noise tell this fit."""
        spread = matvec(self.root.mT, x)
        return Innovation(
            spread=spread,
            gain=matvec(self.root, spread),
            variance=dot(spread, spread) + 1,
            surprise=noise - dot(x, self.error),
        )

    def updated(self, news: Innovation, overwrite: bool) -> "Fit":
        """The error and the root, by Potter's square-root update, in O(d²).

        `overwrite` reuses the memory of `root`, which keeps it in the cache.
        """
        add_product = self.root.addcmul_ if overwrite else self.root.addcmul
        step = news.surprise / news.variance
        shrink = scaled(news.gain, (news.variance + news.variance.sqrt()).reciprocal())
        return self._replace(
            error=self.error.addcmul(news.gain, step.unsqueeze(-1)),
            root=add_product(shrink.unsqueeze(-1), news.spread.unsqueeze(-2), value=-1),
        )

    def with_totals(self, news: Innovation) -> "Fit":
        """With `log_det` and `objective` updated too, which most policies never read."""
        return self._replace(
            log_det=self.log_det + news.variance.log(),
            objective=self.objective.addcdiv(news.surprise.square(), news.variance),
        )

    def updated_along_eigenvector(self, x: Tensor, noise: Tensor, eigenvalue: Tensor) -> "Fit":
        """The error alone, in O(d), for a unit x with Wx = eigenvalue · x."""
        step = (noise - dot(x, self.error)) / (eigenvalue + 1)
        return self._replace(error=self.error.addcmul(x, step.unsqueeze(-1)))


def estimated_noise_std(objective: Tensor, count: Tensor) -> Tensor:
    """The σ that maximises the marginal likelihood. Only policies use it, never stop rules."""
    return torch.sqrt(objective / count.clamp_min(1))
