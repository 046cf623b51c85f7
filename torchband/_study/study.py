"""Find the best setting of named factors, and learn when to stop."""

import dataclasses
import os
import warnings
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchband._base import checks
from torchband._experiment import storage
from torchband._experiment.experiment import Experiment, from_snapshot, pending_arms, snapshot
from torchband._factors.candidates import Candidates, stored_frame
from torchband._factors.dataframes import as_frame
from torchband._factors.factors import Level, column_of, encode
from torchband._factors.features import Features
from torchband._policies.top_two import TopTwo
from torchband._study.observations import observations
from torchband._study.options import Options
from torchband._study.ranking import ranked
from torchband._study.summary import Summary

_FORMAT = storage.Format("torchband.Study", 1)


class Study:
    """An experiment in your own terms: named factors, and a target to raise or to lower.

    It codes the factors, adds an intercept, and runs an `Experiment` with `TopTwo`. Its answer
    depends neither on units nor on the order of levels, rows of candidates or columns.

    Args:
        candidates: a pandas or polars DataFrame with one row for each, or a dict from each
            factor to its levels, for all combinations. Levels are words, numbers or booleans.
            Repeated rows, and a column of the target, are ignored. At most 200,000.
        target: the name of the result.
        epsilon: the shortfall from the best mean result that you accept, in the target's units.
        delta: the chance that the answer falls short by more.
        minimize: whether lower results are better.
        terms: "linear", "interactions", "quadratic", or a formula such as "a * b + log(c)".
        stop: "probably-best" for `ProbablyBest`, or "model-free" for `ModelFreeBest`.
        noise_std: the s.d. of repeated measurements, or None to learn it.
        bounds: (low, high), between which every result lies. "model-free" then needs nothing
            more of the noise.
        seed: for the choice of what to ask.
    """

    def __init__(
        self,
        candidates: Any,
        target: Hashable,
        *,
        epsilon: float,
        delta: float = 0.05,
        minimize: bool = False,
        terms: str = "linear",
        stop: str = "probably-best",
        noise_std: float | None = None,
        bounds: tuple[float, float] | None = None,
        seed: int = 0,
    ) -> None:
        self._options = options = Options.checked(
            target=target,
            epsilon=epsilon,
            delta=delta,
            minimize=minimize,
            terms=terms,
            stop=stop,
            noise_std=noise_std,
            bounds=bounds,
            seed=seed,
        )
        self._candidates = Candidates(candidates, target)
        self._features = Features(self._candidates, terms, target)
        self._experiment = Experiment(
            TopTwo(),
            arms=self._features.arms,
            noise_std=noise_std,
            stop=options.rule(),
            seed=seed,
        )
        # Blocks of rows [setting, result], as told.
        self._rows = [np.empty((0, len(self._candidates.factors) + 1))]
        self._count = 0
        self._is_yes_no = True
        self._held = np.empty((0, self._features.width + 1))
        self._ranking: pd.DataFrame | None = None

    def ask(self, n: int = 1) -> pd.DataFrame:
        """The next n settings to measure, given those that still wait for a result."""
        self._experiment.ask(checks.integer("n", n))
        return self._candidates.frame(self._candidates.settings[np.array(self._experiment.arm)])

    def tell(self, rows: Any) -> None:
        """Record measurements, asked for or not. A refused call changes nothing.

        Args:
            rows: a DataFrame, a dict or a list of dicts, with every factor and the target.
                Other columns are ignored. A numeric factor may take any value.
        """
        frame = as_frame("rows", rows)
        if frame.shape == (0, 0):  # an empty list has no columns to check
            return
        settings = encode(self._candidates.factors, frame)
        results = self._options.checked_results(column_of(frame, self.target))
        is_yes_no = self._is_yes_no and bool(np.isin(results, (0, 1)).all())
        arms = self._candidates.find(settings)
        rewards = self._options.goal.sign * results
        # A combination of rewards would leave their bounds, and would not be 0 or 1.
        may_combine = not is_yes_no and self._options.reward_bounds is None
        # Held back until the rows are stored, in case warnings are errors.
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            told = observations(self._features, settings, arms, rewards, self._held, may_combine)
            if len(told.rewards):
                # All at once: a part of the rows may be no fair sample of them.
                self._experiment.tell(told.x, told.rewards, arm=told.arms)
        self._held = told.held
        self._ranking = None
        self._rows.append(np.column_stack([settings, results]))
        self._count += len(results)
        self._is_yes_no = is_yes_no
        for warning in raised:
            warnings.warn(warning.message, stacklevel=2)

    def cancel(self) -> None:
        """Give up the settings that were asked for and have no result."""
        self._experiment.cancel()

    @property
    def done(self) -> bool:
        """Whether `best` is within ε of the best candidate, at the error rate δ. It stays true."""
        return self._experiment.done

    @property
    def best(self) -> dict[Hashable, Level] | None:
        """The leader so far, as {factor: level}. None before the first row."""
        if not self.count and not self.done:  # a lone candidate needs no row
            return None
        leader = self._candidates.settings[[int(self._experiment.answer)]]
        return self._candidates.frame(leader).to_dict("records")[0]

    @property
    def accuracy(self) -> float:
        """The smallest ε that holds for `best` so far; infinite while there is none."""
        return self._experiment.accuracy

    @property
    def count(self) -> int:
        """The number of rows told."""
        return self._count

    @property
    def rows(self) -> pd.DataFrame:
        """The factors and the target of every row told, in order."""
        rows = np.concatenate(self._rows)
        frame = self._candidates.frame(rows[:, :-1])
        frame[self.target] = rows[:, -1]
        return frame

    @property
    def pending(self) -> pd.DataFrame:
        """The settings that were asked for and have no result yet, in order."""
        return self._candidates.frame(self._candidates.settings[pending_arms(self._experiment)])

    @property
    def target(self) -> Hashable:
        """As given."""
        return self._options.target

    @property
    def minimize(self) -> bool:
        """As given."""
        return self._options.minimize

    def ranking(self) -> pd.DataFrame:
        """Every candidate, the leader first, in the target's own units and sign.

        After the factors come `mean`, the posterior mean result; `low` and `high`, its 95%
        interval; `chance_best`; and `count`, the rows measured there. While the rows cannot
        bound a candidate, its interval is infinite and its mean is only a stand-in.
        """
        if self._ranking is None:
            self._ranking = self._rank()
        return self._ranking.copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to `path`. If that fails, an earlier file there is left whole."""
        content = {
            "options": dataclasses.asdict(self._options),
            "candidates": self._candidates.stored(),
            "rows": torch.from_numpy(np.concatenate(self._rows)),
            "held": torch.tensor(self._held),
            "experiment": snapshot(self._experiment),
        }
        storage.write(path, content, _FORMAT)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Resume a saved study. Nothing in the file is run as code."""
        content, _ = storage.read(path, _FORMAT)
        self = cls(stored_frame(content["candidates"]), **content["options"])
        rows = content["rows"].numpy()
        self._rows = [rows]
        self._count = len(rows)
        self._is_yes_no = bool(np.isin(rows[:, -1], (0, 1)).all())
        self._held = content["held"].numpy()
        self._experiment = from_snapshot(content["experiment"])
        return self

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    def _summary(self) -> Summary:
        return Summary(self._options, self.ranking(), self.count, self.accuracy, self.done)

    def _rank(self) -> pd.DataFrame:
        settings = self._candidates.frame(self._candidates.settings)
        posterior = self._experiment.arm_posterior()
        frame = ranked(settings, posterior, int(self._experiment.answer), self._options.goal)
        if self._options.bounds is not None:
            estimates = frame.columns[settings.shape[1] :][:3]
            frame[estimates] = frame[estimates].clip(*self._options.bounds)
        return frame
