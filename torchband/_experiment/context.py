"""What a policy is shown in an experiment."""

import torch
from torch import Tensor

from torchband._actions.arms import Arms
from torchband._actions.ball import Ball
from torchband._estimation.recursive import estimated_noise_std
from torchband._estimation.ridge import Ridge
from torchband._linalg.triangular import inverse, least_squares, log_det, triangularize
from torchband._policies.protocol import Context
from torchband._stopping.rules import StopRule


def build_context(
    ridge: Ridge,
    actions: Ball | Arms,
    pending: Tensor,
    normals: Tensor,
    *,
    flat_prior: bool,
    noise_std: float | None,
    stop: StopRule | None,
) -> Context:
    """A batch of one trial.

    Pending actions narrow the covariance as if their rewards had come, so that asking again
    does not repeat them.
    """
    prior, augmented = ridge._regularizer.factor, ridge._summary.ridge_factor
    if flat_prior:
        prior = triangularize(actions.frame.flat_prior)
        rows = torch.nn.functional.pad(prior, (0, 1))
        augmented = triangularize(ridge._summary.data_factor, rows)
    factor = triangularize(augmented[:-1, :-1], pending) if len(pending) else augmented[:-1, :-1]
    objective = augmented[-1:, -1].square()
    return Context(
        estimate=least_squares(augmented).unsqueeze(0),
        root=inverse(factor).unsqueeze(0),
        log_det=(log_det(factor) - log_det(prior)).clamp_min(0).unsqueeze(0),
        noise_std=(
            estimated_noise_std(objective, ridge.count)
            if noise_std is None
            else torch.full_like(objective, noise_std)
        ),
        normals=normals,
        round=ridge.count + len(pending),
        actions=actions,
        regularizer_norm=ridge._regularizer.largest_eigenvalue,
        stop=stop,
    )
