"""A batch of asks under a Gaussian process: the rivals that may gain the most over the leader.

This is expected improvement (Jones, Schonlau and Welch, 1998) over the leader's uncertain mean
plus ε. Each ask narrows the covariance for the next as if its result had come out as predicted.
"""

import math

import torch
from torch import Tensor

from torchband._models import student
from torchband._models.gaussian_process.posterior import ProcessPosterior
from torchband._models.record import SMALLEST_VARIANCE

_LEADER = 0


class Shortlist:
    """The leader and its `size` likeliest rivals, with their joint covariance in each component.

    `tie_breaks` (K,) are factors very near 1. They decide between rivals that the rows treat
    alike, which rounding would otherwise do.
    """

    def __init__(
        self,
        posterior: ProcessPosterior,
        leader: Tensor,
        epsilon: float,
        size: int,
        tie_breaks: Tensor,
    ) -> None:
        leads, variances, degrees = posterior.differences(leader)
        assert degrees is not None
        cautious = variances + SMALLEST_VARIANCE
        allowance = posterior.unequal_noise_allowance(leader)
        if allowance is not None:
            cautious += allowance + allowance[..., leader]
        gaps = epsilon - leads
        merits = _expected_excess(gaps, cautious, degrees)[0].mean(0) * tie_breaks
        merits[leader] = torch.inf
        self._chosen = chosen = merits.topk(min(size + 1, len(merits))).indices
        self._gaps = gaps[0, :, chosen]
        self._degrees = degrees[0, :, chosen]
        self._inflation = (cautious / (variances + SMALLEST_VARIANCE))[0, :, chosen]
        self._tie_breaks = tie_breaks[chosen]
        self._noise = posterior.noise_variances[0, :, chosen]
        self._covariance = posterior.covariance(chosen)

    def choice(self, *, may_be_leader: bool) -> int:
        """The rival of the greatest expected excess, or the leader if that tells more of it."""
        own = self._covariance.diagonal(dim1=-2, dim2=-1)
        with_leader = self._covariance[:, _LEADER]
        variances = (own + own[:, [_LEADER]] - 2 * with_leader).clamp_min(SMALLEST_VARIANCE)
        excess = _expected_excess(self._gaps, variances * self._inflation, self._degrees)
        merits = excess.mean(0) * self._tie_breaks
        rival = 1 + int(merits[1:].argmax())
        pair = [_LEADER, rival]
        # One more result at either narrows the variance of their difference by this much.
        gains = (own[:, pair] - with_leader[:, [rival]]).square() / (own + self._noise)[:, pair]
        from_leader, from_rival = (excess[:, rival] @ gains).tolist()
        takes_leader = may_be_leader and from_leader > from_rival
        return int(self._chosen[_LEADER if takes_leader else rival])

    def expect(self, candidate: int) -> None:
        """Narrow the covariance by one more result. One off the list is passed over."""
        for place in (self._chosen == candidate).nonzero().flatten().tolist():
            column = self._covariance[:, place]
            spread = (column[:, place].clamp_min(0) + self._noise[:, place]).sqrt()
            update = (column / spread.unsqueeze(-1)).unsqueeze(-1)
            self._covariance.baddbmm_(update, update.mT, alpha=-1)


def _expected_excess(gaps: Tensor, variances: Tensor, degrees: Tensor) -> Tensor:
    """Roughly E max(0, error − gap) for Student-t errors, by the normal of the same tail."""
    scales = variances.sqrt()
    scores = gaps / scales
    normal = torch.where(scores > 0, student.normal_score(scores, degrees), scores)
    density = (-normal.square() / 2).exp() / math.sqrt(2 * math.pi)
    return scales * (density - normal * torch.erfc(normal / math.sqrt(2)) / 2)
