"""`torchband next`: an `Experiment` whose only state is the user's log."""

import math
from argparse import Namespace
from typing import Any

import torchband as tb
from torchband import _checks, _registry
from torchband._cli.output import as_json
from torchband._cli.tables.vectors import ArmVectors, read_vectors
from torchband._policies.non_adaptive import Informative
from torchband._text import table


def run(options: Namespace) -> None:
    count = _checks.integer("--count", options.count)
    stop = _registry.load(_registry.RULES[options.stop])(options.epsilon, options.delta)
    log, arms = read_vectors(options)
    names = list(log.settings)
    # Both policies are stateless, so they go on from whatever the log holds.
    experiment = tb.Experiment(
        Informative() if arms is None else tb.LinGapE(),
        dim=len(names),
        arms=None if arms is None else arms.features,
        noise_std=options.noise_std,
        stop=stop,
    )
    experiment.tell(log.settings.to_numpy(), log.y)
    report: dict[str, Any] = {"rows": experiment.count, "done": experiment.done}
    report |= {"accuracy": experiment.accuracy, "answer": None, "next": []}
    if experiment.done:
        answer = experiment.answer
        report["answer"] = _entry(
            answer if isinstance(answer, int) else answer.tolist(), names, arms
        )
    else:
        vectors = experiment.ask(count).tolist()
        choices = experiment.arm if isinstance(experiment.arm, list) else vectors
        report["next"] = [_entry(choice, names, arms) for choice in choices]
    print(as_json(report) if options.json else _prose(report, options))


def _entry(choice: int | list[float], names: list[str], arms: ArmVectors | None) -> dict[str, Any]:
    if not isinstance(choice, int):
        return {"values": {name: value + 0.0 for name, value in zip(names, choice, strict=True)}}
    assert arms is not None
    return {
        "arm": choice,
        "label": None if arms.labels is None else arms.labels[choice],
        "values": dict(zip(names, arms.features[choice].tolist(), strict=True)),
    }


def _prose(report: dict[str, Any], options: Namespace) -> str:
    quantity = "squared error" if options.stop == "estimate" else "reward lost against the best"
    status = "Nothing can be certified yet"
    if math.isfinite(report["accuracy"]):
        confidence = f"{100 * (1 - options.delta):.10g}% confidence"
        status = f"With {confidence}, the {quantity} is at most {report['accuracy']:.4g}"
    opening = f"Rows so far: {report['rows']}. {status}; the goal is {options.epsilon:g}."
    if report["done"]:
        kind = "estimate" if options.stop == "estimate" else "best action"
        return f"{opening}\nYou may stop. The {kind}:\n\n{_listing([report['answer']])}"
    return f"{opening}\nMeasure next:\n\n{_listing(report['next'])}"


def _listing(entries: list[dict[str, Any]]) -> str:
    names, on_arms = list(entries[0]["values"]), "arm" in entries[0]
    titles = [(e["label"] or f"row {e['arm'] + 1}") if on_arms else "" for e in entries]
    rows = ([title, *e["values"].values()] for title, e in zip(titles, entries, strict=True))
    return table(["arm" * on_arms, *names], rows, digits=10 if on_arms else 6)
