"""What `torchband compare --json` prints."""

from typing import Any

import pandas as pd
from torch import Tensor

from torchband._cli.tables.log_rows import Data
from torchband.bayes import Comparison, Posterior, TableFit
from torchband.bayes._comparison import penalty


def report(fit: TableFit, data: Data, new_rows: pd.DataFrame | None) -> dict[str, Any]:
    comparison = fit.comparison
    differences = [
        {"model": model, "against": against, **_numbers(difference)}
        for (model, against), difference in comparison.differences.items()
    ]
    result = {
        "rows": len(data.y),
        "coefficients": _coefficients(comparison, comparison.posteriors[fit._key]),
        "regularizer": penalty(comparison.posteriors["exact"]),
        "models": {name: _model(comparison, name) for name in comparison.models},
        "differences": differences,
        "notes": list(comparison.notes),
    }
    if fit.standardized:
        result["standardized"] = True
    if data.dropped:
        result["dropped_lines"] = data.dropped
    if comparison.discounted is not None:
        result["discounted_rows"] = (
            data.settings.index[comparison.discounted.numpy()] + 1
        ).tolist()
    if new_rows is not None:
        result["predictions"] = fit.predict(new_rows).to_dict("records")
    return result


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
