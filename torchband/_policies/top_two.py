"""Sampling for the rules that judge arms one by one."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchband._actions.arms import require_fixed_arms
from torchband._base.tracing import is_cheap_to_read
from torchband._linalg.triangular import inverse
from torchband._models.record import ArmRecord
from torchband._policies.protocol import Context, State, TallyPolicy
from torchband._stopping.contest import Contest, Contested
from torchband._stopping.probably_best import model_of, race_of

# In the arms' basis, where one measurement counts about 1.
_NO_PRIOR = 1e-6
_TIE = 1e-6


@dataclass(frozen=True)
class TopTwo(TallyPolicy):
    """Measure the leading arm or one of its rivals. For `ProbablyBest` and `ModelFreeBest`.

    This is a form of top-two sampling (Russo, *Simple Bayesian algorithms for best arm
    identification*, 2016). A rival is drawn, the more often the likelier it is to beat the leader
    by more than ε. Of those two, the one whose mean is less certain is measured more often. Until
    the rule can tell arms apart, measurements are spread as widely as the features allow. Under
    any other rule it samples as for `ProbablyBest`.

    Examples:
        >>> import torch
        >>> import torchband as tb
        >>> rule = tb.ProbablyBest(epsilon=0.1, delta=0.05)
        >>> experiment = tb.Experiment(tb.TopTwo(), arms=torch.eye(3), stop=rule)
        >>> actions = experiment.ask(3)
        >>> sorted(experiment.arm)
        [0, 1, 2]
    """

    def draws(self, dim: int) -> int:
        return 2

    def init(self, context: Context) -> State:
        require_fixed_arms(context.actions, self)
        return {}

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        require_fixed_arms(context.actions, self)
        record = context.record
        if record is None:
            raise ValueError(
                "TopTwo needs the arms that the experiment was made with, got arms for one ask"
            )
        stop = context.stop
        if isinstance(stop, Contested):
            contest = stop.contest(record)
        else:
            contest = race_of(record, model_of(stop)).contest(0.0 if stop is None else stop.epsilon)
        return top_two_choice(contest, record, context.normals), state


def top_two_choice(contest: Contest, record: ArmRecord, normals: Tensor) -> Tensor:
    """(trials,): the arm to measure, from two standard normals (trials, 2) for each trial."""
    for_rival, for_side = torch.special.ndtr(normals).unbind(-1)
    contender = _contender(contest, for_rival, for_side)
    if is_cheap_to_read(contender) and contest.is_ready.all():
        return contender
    opening = _draw(_least_known(record), for_rival)
    return torch.where(contest.is_ready, contender, opening)


def _contender(contest: Contest, for_rival: Tensor, for_side: Tensor) -> Tensor:
    """The leader with probability v_leader/(v_leader + v_rival), and otherwise the rival.

    For independent arms this leads to n_leader² = Σn_rival², as in the best fixed design.
    """
    rival = _draw(contest.rival_weights, for_rival)
    leader_variance = contest.variances.gather(-1, contest.leader.unsqueeze(-1)).squeeze(-1)
    rival_variance = contest.variances.gather(-1, rival.unsqueeze(-1)).squeeze(-1)
    takes_leader = for_side * (leader_variance + rival_variance) <= leader_variance
    return torch.where(takes_leader, contest.leader, rival)


def _least_known(record: ArmRecord) -> Tensor:
    """(trials, K): 1 for the arms with the fewest asks that the linear model knows least of."""
    products = record.arms.products
    counts = record.tally.counts if record.pending is None else record.tally.counts + record.pending
    gram = products.weighted_sum(counts)
    if record.others is not None:
        features, tally = record.others
        gram = gram + (features.T * tally.counts) @ features
    prior = _NO_PRIOR * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    root = inverse(torch.linalg.cholesky_ex(gram + prior, upper=True).L)
    fewest = counts == counts.amin(-1, keepdim=True)
    widths = torch.where(fewest, products.forms(root @ root.mT), -1.0)
    return (widths >= (1 - _TIE) * widths.amax(-1, keepdim=True)).to(counts.dtype)


def _draw(weights: Tensor, uniform: Tensor) -> Tensor:
    """(trials,): an index in proportion to weights (trials, K)."""
    cumulative = weights.cumsum(-1)
    passed = cumulative < uniform.unsqueeze(-1) * cumulative[:, -1:]
    return passed.sum(-1)
