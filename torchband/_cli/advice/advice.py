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
from torchband._study.study import Study

_FLAGS = {
    "stop='model-free' with bounds=(0, 1)": "--stop model-free --bounds 0 1",
    "stop='model-free' with bounds": "--stop model-free with --bounds",
    "stop='model-free'": "--stop model-free",
    "terms='auto'": "--terms auto",
    "Give terms": "Pass --terms",
    "needs bounds": "needs --bounds",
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
    shortfall: float
    """How far the leader may fall short, whether or not it has been confirmed."""
    answer: dict[str, Any] | None
    suggestions: list[dict[str, Any]]
    """Like the answer, each has `values`, and among --arms also `arm` and `label`."""
    ranking: pd.DataFrame | None
    """None before the first row, and without candidates."""
    prose: str
    needs: str | None = None
    """The confirmation that a study still needs before it can stop, in words."""
    study: Study | None = None

    def as_dict(self) -> dict[str, Any]:
        return {
            "rows": len(self.data.y),
            "pending": len(self.data.pending),
            "done": self.done,
            "accuracy": self.accuracy,
            "shortfall": self.shortfall,
            "needs": self.needs,
            "answer": self.answer,
            "next": self.suggestions,
            "leader": None if self.ranking is None else _leader(self.ranking),
        }


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """Print each distinct warning once, as a note."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        yield
    for message in dict.fromkeys(str(warning.message) for warning in raised):
        note(in_flags(message))


def in_flags(message: str) -> str:
    """Name the command's flags instead of Python's arguments."""
    for name, flag in _FLAGS.items():
        message = message.replace(name, flag)
    return message


def _leader(ranking: pd.DataFrame) -> dict[str, Any]:
    settings, statistics = split(ranking.head(1))
    numbers = statistics[["mean", "low", "high", "chance_best"]].to_dict("records")[0]
    return {"values": settings.to_dict("records")[0], **numbers}
