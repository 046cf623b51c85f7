"""Find the best setting of named factors, and learn when to stop."""

import math
import os
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from torchband._base import checks
from torchband._factors.candidates import Candidates
from torchband._factors.dataframes import as_frame
from torchband._factors.factors import Level, encode
from torchband._factors.limits import MOST_ASKS
from torchband._models.rows import NO_CANDIDATE
from torchband._study import reading, saving
from torchband._study.options import Options
from torchband._study.progress import Progress
from torchband._study.ranking import in_results
from torchband._study.running import Batch
from torchband._study.searches.protocol import Standing
from torchband._study.state import State
from torchband._study.summary import Summary


class Study:
    """An experiment in your own terms: named factors, and a target to raise or to lower.

    Its answer depends neither on units nor on the order of levels, rows or columns. Several
    threads may call one study, and it can be pickled and copied.

    Args:
        candidates: a pandas or polars DataFrame with one row for each, or a dict from each
            factor to its levels, for all combinations. Levels are words, numbers, booleans or
            None. Repeated rows, and a column of the target, are ignored. At most 200,000.
        target: the name of the result.
        epsilon: the shortfall from the best mean result that you accept, in the target's units.
        delta: the chance that the answer falls short by more.
        minimize: whether lower results are better.
        terms: "auto" learns the shape of the response. "linear", "interactions", "quadratic",
            or a formula such as "a * b + log(c)", give a linear model and learn its misfit.
        stop: "probably-best" states a posterior probability. "model-free" holds for any means.
        noise_std: the standard deviation of repeated measurements, or None to learn it.
        bounds: (low, high), between which every result lies. "model-free" then needs nothing
            more of the noise. Under `terms="auto"`, the better bound is an ideal.
        seed: for the choice of what to ask.
        ideal: a mean result past which nothing is gained, such as a yield of 100. The answer
            then need only be within `epsilon` of the best candidate or of the ideal.
        items: `{name: values}`, such as `{"seed": range(20)}`, when all candidates are scored on
            the same items. The best is then the one with the best mean over all the items.
        block: the name of a column of the rows, such as "day", whose effect is set aside.

    Raises:
        ValueError: if an argument is out of range, or the combination carries no promise.
        TypeError: if an argument, a name or a level has the wrong type.

    Examples:
        >>> import numpy as np
        >>> import torchband as tb
        >>> random = np.random.default_rng(0)
        >>> study = tb.Study({"tin": ["clay", "glass", "steel"]}, "rise", epsilon=0.5)
        >>> while not study.done:
        ...     rows = study.ask(3)
        ...     mean = rows["tin"].map({"clay": 4.0, "glass": 6.0, "steel": 5.0})
        ...     study.tell(rows.assign(rise=mean + random.normal(0, 0.3, len(rows))))
        >>> study.best
        {'tin': 'glass'}
    """

    _progress: Progress

    def __init__(
        self,
        candidates: Any,
        target: Hashable,
        *,
        epsilon: float,
        delta: float = 0.05,
        minimize: bool = False,
        terms: str = "auto",
        stop: str = "probably-best",
        noise_std: float | None = None,
        bounds: tuple[float, float] | None = None,
        seed: int = 0,
        ideal: float | None = None,
        items: Mapping[Hashable, Any] | None = None,
        block: Hashable | None = None,
    ) -> None:
        options = Options.checked(
            target=target,
            epsilon=epsilon,
            delta=delta,
            minimize=minimize,
            terms=terms,
            stop=stop,
            noise_std=noise_std,
            bounds=bounds,
            seed=seed,
            ideal=ideal,
            block=block,
        )
        listed = Candidates.of(candidates, options.target)
        self._start(State.empty(options, listed, reading.checked_items(items, options, listed)))

    def ask(self, n: int = 1) -> pd.DataFrame:
        """Choose what to measure next, given the asks that still wait for a result.

        Args:
            n: how many, at most 100,000. With `block`, they are taken to share one block.

        Returns:
            A row of factors for each measurement. With `items` it has the item's column too, and
            fewer rows, or none, once the pairs run out.
        """
        count = checks.integer("n", n)
        if count > MOST_ASKS:
            raise ValueError(f"n must be at most {MOST_ASKS:,}, got {count:,}")
        with self._working() as warn:
            state = self._progress.state
            pending = np.column_stack([state.renumbered(state.pending[:, 0]), state.pending[:, 1]])
            asks = self._progress.search.choose(count, pending, state.asked)
            asks[:, 0] = state.remaining[asks[:, 0]]
            self._progress, notes = replace(self._progress, state=state.with_asks(asks)).noted({})
            warn += notes
        return state.frame_of_asks(asks)

    def tell(self, rows: Any) -> None:
        """Record measurements, asked for or not. A refused call changes nothing.

        Args:
            rows: a DataFrame, a dict or a list of dicts, with every factor, the target, and the
                item or block if the study has one. Other columns are ignored. A row need not be
                a candidate.

        Raises:
            ValueError: for a missing column or cell, a result that is no number or lies outside
                `bounds`, an unknown item, or a level in another spelling.

        Warns:
            MisfitWarning: if the rows contradict a certificate, which is then withdrawn, or do
                not suit the stop rule.
        """
        frame = as_frame("rows", rows)
        if frame.shape == (0, 0):  # an empty list has no columns to check
            return
        with self._working() as warn:
            warn += self._become(*reading.with_told(self._progress.state, frame))

    def run(
        self, measure: Callable[[pd.DataFrame], Any], *, batch: int = 1, budget: int | None = None
    ) -> Self:
        """Ask, measure and tell until the study is done. A terminal shows a progress bar.

        If `measure` raises, or you interrupt it, every finished row is kept and the rest of its
        batch is given up.

        Args:
            measure: takes the rows of `ask`, and returns or yields one result for each. A Series
                must have the rows' labels.
            batch: how many rows to ask for at once. With `block`, each batch is a new block.
            budget: stop once `count` reaches this, done or not.

        Returns:
            The study.

        Raises:
            ValueError: if a result is NaN or otherwise unusable. The batch's others are kept.
        """
        size = checks.integer("batch", batch)
        most = math.inf if budget is None else checks.integer("budget", budget, minimum=0)
        options = self._progress.state.options
        if options.block is not None and size < 2:
            raise ValueError("batch must be at least 2 with block, as each batch is a block, got 1")
        # With disable=None, the bar appears on a terminal only.
        with tqdm(total=budget, initial=self.count, unit=" rows", disable=None, leave=False) as bar:
            while not self.done and self.count < most:
                bar.set_postfix_str(f"within {self.accuracy:.3g}", refresh=False)
                rows = self.ask(int(min(size, most - self.count)))
                if rows.empty:
                    break
                asked = Batch(rows, options, self._progress.state.new_block_label)
                try:
                    asked.measure(measure)
                finally:
                    self.cancel(asked.unfinished)
                    self.tell(asked.finished)
                bar.update(len(rows))
        return self

    def predict(self, rows: Any) -> pd.DataFrame:
        """Estimate the mean result at any settings, candidates or not.

        Args:
            rows: as for `tell`, with every factor. A numeric factor may take any value.

        Returns:
            `mean`, and its 95% interval `low` to `high`, under the rows' labels. The interval is
            infinite where the rows so far cannot bound the mean.

        Raises:
            ValueError: for a missing column or an unknown level.
        """
        frame = as_frame("rows", rows)
        with self._working():
            progress = self._judged()
            rewards = np.empty((3, 0))
            if len(frame):
                settings = encode(progress.state.candidates.factors, frame)
                rewards = progress.search.predict(settings).numpy()
        mean, low, high = rewards
        columns = in_results(mean, low, high, progress.state.options.goal, progress.result_range)
        return pd.DataFrame(columns, index=frame.index)

    def ranking(self) -> pd.DataFrame:
        """List every candidate, the leader first, in the target's own units and sign.

        Returns:
            The factors; `mean`, the posterior mean result; `low` and `high`, its 95% interval;
            `chance_best`; and `count`, the rows measured there. While the rows cannot bound a
            candidate, its interval is infinite and its mean is only a stand-in. With `items`,
            `difference` is the mean less the leader's, and its own 95% interval is
            `difference_low` to `difference_high`.
        """
        with self._working():
            return self._judged().ranking()

    def cancel(self, rows: Any = None) -> None:
        """Give up asks that have no result.

        Args:
            rows: those asks, as `ask` gave them, or None for all. A row that is not pending is
                passed over.

        Raises:
            ValueError: if a row is no candidate.
        """
        with self._lock:
            state = self._progress.state
            asks = state.pending if rows is None else reading.asks_in(state, rows)
            if (asks[:, 0] == NO_CANDIDATE).any():
                raise ValueError(f"row {asks[:, 0].argmin()} was not asked for: it is no candidate")
            self._progress = replace(self._progress, state=state.without_asks(asks))

    def forget(self, labels: Any) -> None:
        """Drop told rows, and judge the study afresh, as if they had never been told.

        Use it for mistakes. Dropping rows because their results disappoint voids the promise.

        Args:
            labels: one or several from the index of `rows`. Labels count from 0 and never shift.

        Raises:
            ValueError: if no row has one of the labels.
        """
        with self._working() as warn:
            state = self._progress.state
            warn += self._become(state.without_rows(reading.labelled_rows(state, labels)), {})

    def exclude(self, settings: Any) -> None:
        """Take candidates out of the study. The best is then the best of the rest.

        Their pending asks are given up, and their told rows still inform the model.

        Args:
            settings: rows of candidates, or a dict of some factors, such as `{"metal": "Cu"}`.

        Raises:
            ValueError: if a setting matches no candidate, or none would be left.
        """
        with self._working() as warn:
            state = self._progress.state
            is_dropped = reading.matching_candidates(state.candidates, settings)
            warn += self._become(state.without_candidates(is_dropped), {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to `path`. If that fails, an earlier file there is left whole."""
        with self._lock:
            saving.write(path, self._progress.state)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Resume a saved study. Nothing in the file is run as code.

        Raises:
            ValueError: if the file is damaged, is no study, or comes from a later release.
        """
        self = cls.__new__(cls)
        self._start(saving.read(path))
        return self

    @property
    def done(self) -> bool:
        """Whether `best` is certified to be within ε of the best candidate, at the error rate δ.

        It stays true unless later rows contradict it, rows are forgotten, or `best` is excluded.
        """
        return self._judged().state.answer is not None

    @property
    def best(self) -> dict[Hashable, Level] | None:
        """The leader so far, as {factor: level}. None before the first row."""
        progress = self._judged()
        if not len(progress.state.rows) and progress.state.answer is None:
            return None
        candidates = progress.search.problem.candidates
        return candidates.frame(candidates.settings[[progress.leader]]).to_dict("records")[0]

    @property
    def accuracy(self) -> float:
        """How far `best` may fall short, at the error rate δ. It exceeds ε until `done`.

        It is infinite while the rows are too few to compare all the candidates.
        """
        return self._judged().accuracy

    @property
    def count(self) -> int:
        """The number of rows told and not forgotten."""
        return len(self._progress.state.rows)

    @property
    def rows(self) -> pd.DataFrame:
        """Those rows as told: factors, item or block, and target. `forget` takes its index."""
        return self._progress.state.frame_of_rows()

    @property
    def pending(self) -> pd.DataFrame:
        """The asks that have no result yet, oldest first."""
        state = self._progress.state
        return state.frame_of_asks(state.pending)

    @property
    def target(self) -> Hashable:
        """The name of the column of results."""
        return self._progress.state.options.target

    @property
    def minimize(self) -> bool:
        """Whether lower results are better."""
        return self._progress.state.options.minimize

    def __repr__(self) -> str:
        with self._working():
            return Summary(self._judged()).as_text()

    def _repr_html_(self) -> str:
        with self._working():
            return Summary(self._judged()).as_html()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_progress": self._progress.state}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._start(attributes["_progress"])

    def _start(self, state: State) -> None:
        self._lock = threading.RLock()
        with self._working():
            self._progress = Progress.of(state)

    @contextmanager
    def _working(self) -> Iterator[list[Warning]]:
        """Under the lock, and on the CPU whatever torch's default device is.

        Warnings wait until the work is done, so that one raised as an error loses nothing.
        """
        notes: list[Warning] = []
        is_on_cpu = torch.empty(0).is_cpu  # older torch's `get_default_device` misses a `with`
        with self._lock, nullcontext() if is_on_cpu else torch.device("cpu"):
            yield notes
        for note in notes:
            warnings.warn(note, stacklevel=4)

    def _become(self, state: State, notes: dict[str, Warning]) -> list[Warning]:
        progress = Progress.of(state, self._progress)
        withdrawals: list[Warning] = []
        if progress.search.is_quick or state.answer is not None:
            progress, withdrawals = progress.judged()
        self._progress, new_notes = progress.noted(notes)
        return withdrawals + new_notes

    def _judged(self) -> Progress:
        with self._working() as warn:
            progress = self._progress
            if not progress.is_judged:
                progress, withdrawals = progress.judged()
                progress, notes = progress.noted({})
                self._progress = progress
                warn += withdrawals + notes
        return progress


def expect(study: Study, rows: pd.DataFrame, *, earlier_asks: int = 0) -> None:
    """Count rows as pending asks, for a log in which their results are not in yet.

    `earlier_asks` moves the random state on, so that a longer log draws other numbers.
    """
    state = study._progress.state
    asks = reading.asks_in(state, rows)
    asks = asks[state.renumbered(asks[:, 0]) != NO_CANDIDATE]
    state = replace(state, asked=state.asked + earlier_asks)
    study._progress = replace(study._progress, state=state.with_asks(asks))


def standing(study: Study) -> Standing:
    return study._judged().search.standing
