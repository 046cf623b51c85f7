"""The advice that `torchband next` prints, whether it comes from a study or from vectors."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pandas as pd

from torchband._cli.output import note
from torchband._cli.tables.arms_file import Labels
from torchband._cli.tables.log_rows import Data
from torchband._study.ranking import split

_FLAGS = {
    "ProbablyBest": "--stop probably-best",
    "ModelFreeBest": "--stop model-free",
    "BestAction": "--stop best-action",
    "EstimateWithin": "--stop estimate",
    "bounds=(0, 1)": "--bounds 0 1",
    "noise_std": "--noise-std",
}


class Advice(NamedTuple):
    data: Data
    factors: pd.DataFrame
    """A table in which every level of every factor appears."""
    labels: Labels | None
    done: bool
    accuracy: float
    answer: dict[str, Any] | None
    suggestions: list[dict[str, Any]]
    """Like the answer, each has `values`, and among --arms also `arm` and `label`."""
    ranking: pd.DataFrame | None
    """None before the first row, and without candidates."""
    prose: str

    def as_dict(self) -> dict[str, Any]:
        return {
            "rows": len(self.data.y),
            "done": self.done,
            "accuracy": self.accuracy,
            "answer": self.answer,
            "next": self.suggestions,
            "leader": None if self.ranking is None else _leader(self.ranking),
        }


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """Print warnings as notes, naming the command's flags instead of Python's arguments."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        yield
    for warning in raised:
        message = str(warning.message)
        for name, flag in _FLAGS.items():
            message = message.replace(name, flag)
        note(message)


def _leader(ranking: pd.DataFrame) -> dict[str, Any]:
    settings, statistics = split(ranking.head(1))
    numbers = statistics.drop(columns="count").to_dict("records")[0]
    return {"values": settings.to_dict("records")[0], **numbers}
