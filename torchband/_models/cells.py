"""The distinct settings that have been measured, and what they determine of a linear model."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchband._base.tracing import is_cheap_to_read
from torchband._estimation.tally import Tally
from torchband._linalg.outer_products import OuterProducts
from torchband._linalg.triangular import diagonal, inverse
from torchband._models.record import ArmRecord

# A ridge that reveals the directions that no measured setting has. One arm counts about 1.
PROBE = 1e-8
_LEAST_DEFICIT = 1e-3


class CellTally(NamedTuple):
    """Distinct settings: the outer products of their features, and the tally of their rewards."""

    products: OuterProducts
    tally: Tally


class Span(NamedTuple):
    """What the measured settings determine, for arms of rank d.

    Attributes:
        is_complete: (trials,), whether they span all the arms.
        rank: (trials,), of their features.
        settings: (trials,), how many different ones were measured.
        missing: (trials, d, d), the projection on the directions that they lack.
        reference: (trials, d), a rough fit of their means. Fits subtract it first, so that their
            sums of squares do not cancel.
    """

    is_complete: Tensor
    rank: Tensor
    settings: Tensor
    missing: Tensor
    reference: Tensor


def measured_cells(record: ArmRecord) -> list[CellTally]:
    """The arms, less those that no trial has measured, and then any other settings."""
    arms = CellTally(record.arms.products, record.tally)
    if is_cheap_to_read(record.tally.counts):
        measured = record.tally.counts.any(0).nonzero().squeeze(-1)
        tally = Tally(*(field[:, measured] for field in record.tally))
        arms = CellTally(arms.products.subset(measured), tally)
    if record.others is None:
        return [arms]
    return [arms, CellTally(OuterProducts(record.others.features), record.others.tally)]


def span_of(all_cells: list[CellTally]) -> Span:
    grams = []
    moments = []
    settings = []
    for products, tally in all_cells:
        is_measured = tally.counts.clamp_max(1)
        grams.append(products.weighted_sum(is_measured))
        settings.append(is_measured.sum(-1))
        moments.append(tally.means @ products.rows)
    gram = torch.stack(grams).sum(0)
    factor, _ = torch.linalg.cholesky_ex(gram + PROBE * identity_like(gram), upper=True)
    root = inverse(factor)
    covariance = root @ root.mT
    # Its eigenvalues are 1 where nothing was measured, and about 1e-8 elsewhere.
    unmeasured = PROBE * covariance
    deficit = diagonal(unmeasured).sum(-1)
    is_complete = deficit < _LEAST_DEFICIT
    return Span(
        is_complete=is_complete,
        rank=gram.shape[-1] - deficit.round(),
        settings=torch.stack(settings).sum(0),
        missing=torch.where(is_complete[:, None, None], 0.0, unmeasured @ unmeasured),
        reference=(torch.stack(moments).sum(0).unsqueeze(1) @ root @ root.mT).squeeze(1),
    )


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
