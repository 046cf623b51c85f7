"""Advice from an `Experiment` on the log's numbers as they stand, with no intercept."""

import math
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchband._base.text import table
from torchband._base.warnings import MisfitWarning
from torchband._cli.advice.advice import Advice
from torchband._cli.output import note
from torchband._cli.tables import kinds
from torchband._cli.tables.arms_file import ArmsFile, Labels
from torchband._cli.tables.kinds import Kind
from torchband._cli.tables.layout import name_key
from torchband._cli.tables.log_file import LogFile
from torchband._cli.tables.log_rows import Data, read_log
from torchband._cli.tables.values import read_columns
from torchband._experiment.experiment import Experiment
from torchband._policies.lingape import LinGapE
from torchband._policies.non_adaptive import Informative
from torchband._policies.top_two import TopTwo
from torchband._stopping.best_action import BestAction
from torchband._stopping.estimate_within import EstimateWithin
from torchband._study.ranking import Objective, ranked
from torchband._study.summary import leader_in_words

# Rows this much longer than 1 did not come from the unit ball.
_FAR = 2.0


class ArmVectors(NamedTuple):
    features: np.ndarray
    labels: Labels | None


def advise(options: Namespace, log: LogFile) -> Advice:
    rule = EstimateWithin if options.stop == "estimate" else BestAction
    stop = rule(options.epsilon, options.delta)
    data, arms = _read_vectors(options, log)
    names = list(data.settings)
    goal = Objective(data.target, options.minimize)
    # Both policies are stateless, so they go on from whatever the log holds.
    experiment = Experiment(
        Informative() if arms is None else LinGapE(),
        dim=len(names),
        arms=None if arms is None else arms.features,
        noise_std=options.noise_std,
        stop=stop,
    )
    _tell(experiment, data, goal, on_ball=arms is None)
    if experiment.done:
        answer = experiment.answer
        choices: list[Any] = [answer if isinstance(answer, int) else answer.tolist()]
    else:
        vectors = experiment.ask(options.count).tolist()
        choices = experiment.arm if isinstance(experiment.arm, list) else vectors
    entries = [_entry(choice, names, arms) for choice in choices]
    ranking = None
    if arms is not None and experiment.count:
        certified = choices[0] if experiment.done and options.stop == "best-action" else None
        ranking = _ranking(data, arms, goal, options.noise_std, certified)
    return Advice(
        data=data,
        factors=data.settings,
        labels=None if arms is None else arms.labels,
        done=experiment.done,
        accuracy=experiment.accuracy,
        shortfall=experiment.accuracy,
        answer=entries[0] if experiment.done else None,
        suggestions=[] if experiment.done else entries,
        ranking=ranking,
        prose=f"{_prose(experiment, ranking, goal, options)}\n\n{_listing(entries)}",
    )


def _read_vectors(options: Namespace, log: LogFile) -> tuple[Data, ArmVectors | None]:
    if options.arms is None:
        numeric = [column for column in log.offered() if _has_numbers(log, column)]
        return _read_numbers(log, log.factors(keep=numeric), options.stop), None
    arms = ArmsFile(options, log)
    data = _read_numbers(log, log.chosen or _shared_features(log, arms), options.stop)
    columns = [arms.table.column(name, "--features") for name in data.settings]
    features = read_columns(arms.table, dict.fromkeys(columns, Kind.NUMBER)).to_numpy()
    return data, ArmVectors(features, arms.labels())


def _has_numbers(log: LogFile, column: int) -> bool:
    """In a log that has only its header, any column may yet hold numbers."""
    cells = log.table.sample(column)
    return not cells or (any(cells) and log.kind(column) is Kind.NUMBER)


def _read_numbers(log: LogFile, columns: list[int], stop: str) -> Data:
    for column in columns:
        if log.kind(column) is not Kind.NUMBER:
            raise ValueError(
                f"{log.table.quote(0, column)} is not a number, and --stop {stop} takes only "
                "numbers; leave out --stop to use categories"
            )
    return read_log(log, dict.fromkeys(columns, Kind.NUMBER))


def _shared_features(log: LogFile, arms: ArmsFile) -> list[int]:
    """The log's columns for the arms' numeric ones. Numbers in only one file are an error."""
    features = []
    for column in arms.columns:
        if column == arms.label:
            continue
        name = arms.table.header[column]
        cells = arms.table.sample(column)
        # Text that was logged too is a setting. Reading it as a feature reports its first cell.
        is_feature = kinds.has_quantities(cells) or (any(cells) and log.table.has(name))
        if is_feature and name_key(name) != name_key(log.table.header[log.target]):
            features.append(log.table.column(name, f"{arms.table.name}, --label or --features"))
        else:
            note(f"{arms.table.name}: left out column {name!r}")
    arms.require_logged_numbers()
    return sorted(features)


def _tell(experiment: Experiment, data: Data, goal: Objective, on_ball: bool) -> None:
    x = data.settings.to_numpy()
    experiment.tell(x, goal.sign * data.y)
    if on_ball and (np.linalg.norm(x, axis=1) > _FAR).any():
        note(
            "without --arms, this rule works on vectors of length 1, and the log's are longer; "
            "leave out --stop to get settings like the log's"
        )


def _ranking(
    data: Data, arms: ArmVectors, goal: Objective, noise_std: float | None, certified: int | None
) -> pd.DataFrame:
    """Rank by the random-effects model. It cannot take a noise of 0, so it learns the noise."""
    experiment = Experiment(TopTwo(), arms=arms.features, noise_std=noise_std or None)
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):  # noted already
        experiment.tell(data.settings.to_numpy(), goal.sign * data.y)
    posterior = experiment.arm_posterior()
    leader = int(posterior.mean.argmax()) if certified is None else certified
    return ranked(pd.DataFrame(arms.features, columns=list(data.settings)), posterior, leader, goal)


def _entry(choice: int | list[float], names: list[str], arms: ArmVectors | None) -> dict[str, Any]:
    if not isinstance(choice, int):
        return {"values": {name: value + 0.0 for name, value in zip(names, choice, strict=True)}}
    assert arms is not None
    return {
        "arm": choice,
        "label": None if arms.labels is None else arms.labels.texts[choice],
        "values": dict(zip(names, arms.features[choice].tolist(), strict=True)),
    }


def _prose(
    experiment: Experiment, ranking: pd.DataFrame | None, goal: Objective, options: Namespace
) -> str:
    is_estimate = options.stop == "estimate"
    quantity = "squared error" if is_estimate else "reward lost against the best"
    status = "Nothing can be certified yet"
    if math.isfinite(experiment.accuracy):
        confidence = f"{100 * (1 - options.delta):.10g}% confidence"
        status = f"With {confidence}, the {quantity} is at most {experiment.accuracy:.4g}"
    lines = [f"Rows so far: {experiment.count}. {status}; the goal is {options.epsilon:g}."]
    if ranking is not None or not is_estimate:
        lines.append(f"{goal}.")
    if ranking is not None:
        lines += leader_in_words(ranking, goal.target)
    kind = "estimate" if is_estimate else "best action"
    lines.append(f"You may stop. The {kind}:" if experiment.done else "Measure next:")
    return "\n".join(lines)


def _listing(entries: list[dict[str, Any]]) -> str:
    names = list(entries[0]["values"])
    if "arm" not in entries[0]:
        return table(["", *names], (["", *e["values"].values()] for e in entries), digits=6)
    rows = ([e["label"] or f"row {e['arm'] + 1}", *e["values"].values()] for e in entries)
    return table(["arm", *names], rows, digits=10)
