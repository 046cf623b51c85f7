"""What `torchband compare --json` prints."""

from argparse import Namespace
from typing import Any

from torch import Tensor

from torchband.bayes import Comparison, Posterior
from torchband.bayes._comparison import penalty


def report(comparison: Comparison, rows: int, options: Namespace) -> dict[str, Any]:
    differences = [
        {"model": model, "against": against, **_numbers(difference)}
        for (model, against), difference in comparison.differences.items()
    ]
    result = {
        "rows": rows,
        "coefficients": _coefficients(comparison, _last_posterior(comparison, options)),
        "regularizer": penalty(comparison.posteriors["exact"]),
        "models": {name: _model(comparison, name) for name in comparison.models},
        "differences": differences,
        "notes": list(comparison.notes),
    }
    if comparison.discounted is not None:
        result["discounted_rows"] = (comparison.discounted.nonzero()[:, 0] + 1).tolist()
    return result


def _last_posterior(comparison: Comparison, options: Namespace) -> Posterior:
    if options.likelihood == "student-t":
        return comparison.models["student-t"]
    return comparison.posteriors[(options.method or ["exact"])[-1]]


def _coefficients(comparison: Comparison, posterior: Posterior) -> dict[str, Any]:
    low, high = posterior.interval(1 - comparison.delta)
    plain = comparison.least_squares
    columns: dict[str, Tensor | None] = {
        "ridge": comparison.estimate,
        "posterior_mean": posterior.mean,
        "posterior_std": posterior.stddev,
        "posterior_low": low,
        "posterior_high": high,
        "least_squares": None if plain is None else plain.estimate,
        "std_error": None if plain is None else plain.stderr,
        "low": None if plain is None else plain.low,
        "high": None if plain is None else plain.high,
    }
    return {
        name: {key: None if part is None else part[index].item() for key, part in columns.items()}
        for index, name in enumerate(comparison.names)
    }


def _model(comparison: Comparison, name: str) -> dict[str, Any]:
    posterior = comparison.models[name]
    score = comparison.scores.get(name)
    return {
        "regularizer": penalty(posterior),
        "noise_std": posterior.noise_std.item(),
        **({"error": None, "log_density": None} if score is None else _numbers(score)),
        "coefficients": dict(zip(comparison.names, posterior.mean.tolist(), strict=True)),
    }


def _numbers(values: Any) -> dict[str, float]:
    """A named tuple of single-element tensors, as a dict of floats."""
    return {key: value.item() for key, value in values._asdict().items()}
