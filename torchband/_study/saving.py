"""The versions of a saved study."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchband._base import storage
from torchband._factors.candidates import Candidates
from torchband._factors.factors import encode
from torchband._models.rows import Rows
from torchband._study.options import Options
from torchband._study.searches.protocol import NO_ITEM
from torchband._study.state import Answer, State

_FORMAT = storage.Format("torchband.Study", 2)
_ARRAYS = ("is_excluded", "labels", "pending")


def write(path: str | os.PathLike[str], state: State) -> None:
    rows = {name: _tensor(column) for name, column in vars(state.rows).items()}
    content = {name: _tensor(getattr(state, name)) for name in _ARRAYS} | {
        "options": dataclasses.asdict(state.options),
        "candidates": state.candidates.stored(),
        "items": None if state.items is None else state.items.stored(),
        "rows": rows,
        "told": state.told,
        "block_labels": list(state.block_labels),
        "asked": state.asked,
        "answer": None if state.answer is None else list(state.answer),
        "noted": sorted(state.noted),
    }
    storage.write(path, content, _FORMAT)


def read(path: str | os.PathLike[str]) -> State:
    content, version = storage.read(path, _FORMAT)
    if version == 1:
        return _from_version_1(content)
    rows: dict[str, Any] = {
        name: None if column is None else column.numpy() for name, column in content["rows"].items()
    }
    return State(
        options=Options(**content["options"]),
        candidates=Candidates.restored(content["candidates"]),
        items=None if content["items"] is None else Candidates.restored(content["items"]),
        rows=Rows(**rows),
        told=content["told"],
        block_labels=tuple(content["block_labels"]),
        asked=content["asked"],
        answer=None if content["answer"] is None else Answer(*content["answer"]),
        noted=frozenset(content["noted"]),
        **{name: content[name].numpy() for name in _ARRAYS},
    )


def _tensor(array: np.ndarray | None) -> torch.Tensor | None:
    return None if array is None else torch.tensor(array, device="cpu")


def _from_version_1(content: dict[str, Any]) -> State:
    """Version 1 held an experiment, and kept apart levels that differ only by rounding."""
    options = Options(**content["options"])
    frame = pd.DataFrame({each["name"]: _version_1_column(each) for each in content["candidates"]})
    candidates = Candidates.of(frame, options.target)
    candidate_of_arm = candidates.find(encode(candidates.factors, frame))
    table = content["rows"].numpy()
    settings = table[:, :-1]
    found = candidates.find(settings, as_readings=True)
    rows = Rows(settings, found, options.goal.sign * table[:, -1])

    experiment = content["experiment"]["content"]
    waiting = candidate_of_arm[experiment["pending_arms"]]
    answer = None
    certificate = experiment["certificate"]
    if certificate is not None and float(certificate["accuracy"]) <= options.epsilon:
        candidate = candidate_of_arm[int(certificate["answer"])]
        answer = Answer(int(candidate), float(certificate["accuracy"]))
    return dataclasses.replace(
        State.empty(options, candidates, items=None).with_rows(rows),
        pending=np.column_stack([waiting, np.full_like(waiting, NO_ITEM)]),
        asked=experiment["asks"],
        answer=answer,
        noted=frozenset(experiment["warned"]),
    )


def _version_1_column(factor: dict[str, Any]) -> Any:
    indices = factor["indices"].numpy()
    if not factor["is_numeric"]:
        return pd.Categorical(np.array(factor["levels"], dtype=object)[indices])
    levels = np.array(factor["levels"])
    # A level that differed from its neighbour by rounding was stored as -1. It is one that no
    # other candidate has, and the candidates are in the order of their keys, where -1 comes last.
    unused = np.delete(levels, indices[indices >= 0])
    cells = levels[indices]
    cells[indices < 0] = np.resize(unused, (indices < 0).sum())
    return cells
