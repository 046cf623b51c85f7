"""LinGapE on lanes. `torchband._policies.lingape` explains each step."""

import math

from numpy import ndarray

from torchband._simulation.fused.lanes import (
    LaneArray,
    Lanes,
    as_lanes,
    inlined,
    like,
    maximum,
    outlined,
)
from torchband._simulation.fused.linalg import dot, gather, keep_best, row_dot
from torchband._simulation.fused.state import ArmArrays, LinGapEArrays

# A matrix of lanes outgrows the first cache, so each row serves this many arms while it is there.
_BLOCK = 8


@outlined
def informative_arm(vectors: ndarray, columns: LaneArray, spread: LaneArray) -> Lanes:
    top = like(spread[0], -math.inf)
    choice = like(top, 0)
    for arm in range(len(vectors)):
        for j in range(len(columns)):
            spread[j] = row_dot(vectors[arm], columns[j])
        reduction = like(top, 0)
        for i in range(len(columns)):
            influence = dot(columns[:, i], spread)
            reduction += influence * influence
        top, choice = keep_best(top, choice, reduction / (1 + dot(spread, spread)), arm)
    return choice


@outlined
def separating_arm(arms: ArmArrays, estimate: LaneArray, columns: LaneArray, round: int) -> None:
    """Write the arm that best separates the leader from its rivals to `arms.choice`."""
    work = arms.lingape_work
    features = arms.features
    rho = round / work.rounds_per_rho
    _take_covariance(work, columns)
    covariance = as_lanes(work.covariance)
    difficulty = as_lanes(work.difficulty)  # holds the rewards at first

    top = like(estimate[0], -math.inf)
    leader = like(top, 0)
    for arm in range(len(features)):
        difficulty[arm] = row_dot(arms.vectors[arm], estimate)
        top, leader = keep_best(top, leader, difficulty[arm], arm)
    as_lanes(arms.choice)[0] = leader
    gather(features, arms.choice[0], work.leader)
    _take_influence(work, features)

    most_difficult = like(top, work.tiny)
    for arm in range(len(features)):
        variance = like(top, 0)
        is_rival = like(top, 0)
        for i in range(len(covariance)):
            difference, solved = _against_leader(work, features, arm, i)
            variance += solved * (difference + rho * solved)
            is_rival = maximum(is_rival, abs(difference))
        variance = maximum(variance, work.tiny)
        gap = top - difficulty[arm] + work.epsilon
        difficulty[arm] = variance / maximum(gap * gap, work.tiny) * (is_rival > 0)
        as_lanes(work.variances)[arm] = variance
        most_difficult = maximum(most_difficult, difficulty[arm])

    _sum_rates(work, features, most_difficult, rho)
    as_lanes(arms.choice)[0] = _greatest_gain(work, features)


@inlined
def _take_covariance(work: LinGapEArrays, columns: LaneArray) -> None:
    root = as_lanes(work.root)
    covariance = as_lanes(work.covariance)
    for i in range(len(root)):
        for j in range(len(columns)):
            root[i, j] = row_dot(work.basis[i], columns[j])
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = dot(root[i], root[j])


@inlined
def _against_leader(
    work: LinGapEArrays, features: ndarray, arm: int, i: int
) -> tuple[Lanes, Lanes]:
    """Entry i of z and of G⁻¹z, for the arm's features less the leader's."""
    difference = features[arm, i] - as_lanes(work.leader)[i]
    solved = as_lanes(work.influence)[arm, i] - as_lanes(work.leader_influence)[i]
    return difference, solved


@inlined
def _take_influence(work: LinGapEArrays, features: ndarray) -> None:
    """G⁻¹x for each arm, and for the leader."""
    covariance = as_lanes(work.covariance)
    for i in range(len(covariance)):
        as_lanes(work.leader_influence)[i] = dot(as_lanes(work.leader), covariance[i])
    for first in range(0, len(features), _BLOCK):
        for i in range(len(covariance)):
            for arm in _block(first, features):
                as_lanes(work.influence)[arm, i] = row_dot(features[arm], covariance[i])


@inlined
def _sum_rates(work: LinGapEArrays, features: ndarray, most_difficult: Lanes, rho: float) -> None:
    """Σ weight · (z + 2ρG⁻¹z)(G⁻¹z)ᵀ over the rivals."""
    rates = as_lanes(work.rates)
    weights = as_lanes(work.difficulty)  # two arrays that are no longer needed are reused
    weighted = as_lanes(work.variances)
    for arm in range(len(features)):
        weight = weights[arm] / most_difficult
        for _ in range(work.squarings):
            weight *= weight
        weights[arm] = weight / as_lanes(work.variances)[arm]
    for i in range(len(rates)):
        for j in range(len(rates)):
            rates[i, j] = like(most_difficult, 0)
    for first in range(0, len(features), _BLOCK):
        for i in range(len(rates)):
            for arm in _block(first, features):
                difference, solved = _against_leader(work, features, arm, i)
                weighted[arm] = weights[arm] * (difference + rho * solved + rho * solved)
            for j in range(len(rates)):
                rate = rates[i, j]
                for arm in _block(first, features):
                    rate += weighted[arm] * _against_leader(work, features, arm, j)[1]
                rates[i, j] = rate


@inlined
def _greatest_gain(work: LinGapEArrays, features: ndarray) -> Lanes:
    rates = as_lanes(work.rates)
    influence = as_lanes(work.influence)
    gains = as_lanes(work.difficulty)
    top = like(rates[0, 0], -math.inf)
    choice = like(top, 0)
    for first in range(0, len(features), _BLOCK):
        for arm in _block(first, features):
            gains[arm] = like(top, 0)
        for i in range(len(rates)):
            for arm in _block(first, features):
                gains[arm] += row_dot(features[arm], rates[i]) * influence[arm, i]
        for arm in _block(first, features):
            gain = gains[arm] / (1 + row_dot(features[arm], influence[arm]))
            top, choice = keep_best(top, choice, gain, arm)
    return choice


@inlined
def _block(first: int, features: ndarray) -> range:
    return range(first, min(first + _BLOCK, len(features)))
