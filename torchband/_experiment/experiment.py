"""Ask what to measure, tell what was measured, and learn when to stop."""

import os
import threading
import warnings
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from torchband._actions.arms import action_set
from torchband._base import checks, labelled, storage
from torchband._base.warnings import MisfitWarning
from torchband._estimation import ellipsoid
from torchband._estimation.ridge import Ridge, ridge_from, settings_of
from torchband._experiment import diagnostics, inputs, saving
from torchband._experiment.asking import Asker
from torchband._experiment.history import History
from torchband._experiment.inputs import CPU
from torchband._experiment.matching import ArmMatcher
from torchband._experiment.pending import Pending
from torchband._experiment.state import ExperimentState
from torchband._linalg.triangular import least_squares
from torchband._policies.protocol import Policy, check_policy, needs_tally
from torchband._stopping.protocol import (
    Certificate,
    Setting,
    StopRule,
    check_stop,
    checked_certificate,
)

if TYPE_CHECKING:
    from torchband._models.summaries import ArmPosterior


class Experiment:
    """One real experiment, run with the policies and stop rules of `simulate`.

    Rewards may come late, in any order, and for actions other than those asked for. The
    guarantee only needs that whether and when a reward is told do not depend on its noise. It
    works in float64 on the CPU, and several threads may share it.

    Args:
        policy: how actions are chosen.
        dim: d, for the unit ball. It may be left out when `arms` is given.
        arms: (K, d), or None for the unit ball. A frame's column names are kept.
        noise_std: the noise's sub-Gaussian constant, or None for Gaussian noise of unknown size.
            With None, σ is taken to be 1/2 for as long as all rewards are 0 or 1.
        regularizer: W₀, positive definite. It shapes `estimate`, and never the certificate.
        stop: the stop rule, asked after every `tell`.
        seed: for the policy's random numbers.

    Examples:
        >>> import torchband as tb
        >>> arms, rule = [[1, 0], [0, 1]], tb.BestAction(epsilon=0.1, delta=0.05)
        >>> experiment = tb.Experiment(tb.LinGapE(), arms=arms, noise_std=0.1, stop=rule)
        >>> while not experiment.done:
        ...     x = experiment.ask()
        ...     experiment.tell(x, 2 * x[0] + 3 * x[1])  # your measurement
        >>> experiment.answer
        1
    """

    def __init__(
        self,
        policy: Policy,
        *,
        dim: int | None = None,
        arms: checks.ArrayLike | None = None,
        noise_std: float | None = None,
        regularizer: checks.ArrayLike = 1.0,
        stop: StopRule | None = None,
        seed: int = 0,
    ) -> None:
        if dim is None and arms is None:
            raise ValueError("dim must be given when arms is not, got None")
        dim = None if dim is None else checks.integer("dim", dim)
        self._arms = None if arms is None else checks.arm_matrix(arms, dim).cpu()
        actions = action_set(dim or 0, self._arms, CPU)
        if noise_std is not None:
            noise_std = checks.non_negative("noise_std", noise_std)
        check_policy(policy, actions.dim)
        check_stop(stop, Setting(actions, noise_std))
        self._lock = threading.RLock()
        self._stop = stop
        self._asker = Asker(policy, stop, checks.integer("seed", seed, minimum=0))
        self._matcher = None if self._arms is None else ArmMatcher(self._arms)
        names = labelled.column_names(arms)
        settings = settings_of(Ridge(actions.dim, regularizer, feature_names=names, device=CPU))
        settings.regularizer.require_definite("in an experiment, whose first ask needs W⁻¹")
        history = History.empty(actions, settings, noise_std, needs_tally(policy, stop))
        state = ExperimentState(history, Pending.none(actions.dim))
        if actions.arm_count:
            state = self._asker.started(state, actions)
        self._state = state.reviewed(stop)

    def ask(self, n: int | None = None, *, arms: checks.ArrayLike | None = None) -> Tensor:
        """Choose what to measure next. The actions are pending until they are told or cancelled.

        Args:
            n: how many. Each takes account of those that still wait for a reward.
            arms: (K, d), to choose among for this ask only. A stop rule still speaks of the
                experiment's own action set.

        Returns:
            One action (d,), or (n, d) if `n` is given. `arm` then holds their indices.
        """
        count = 1 if n is None else checks.integer("n", n)
        with self._lock:
            history = self._history
            actions = history.actions if arms is None else inputs.offered(arms, history, self._stop)
            choices, state = self._asker.ask(self._state, actions, count)
            asked = torch.from_numpy(state.pending.vectors[-count:].copy())
            if n is None:
                choices, asked = choices[0], asked[0]
            self._state = state._replace(
                history=history.named(labelled.column_names(arms)),
                last_arms=choices if actions.arm_count else None,
            )
        return asked

    def tell(
        self, x: checks.ArrayLike, y: checks.ArrayLike, *, arm: checks.ArrayLike | None = None
    ) -> None:
        """Record measurements. Each row settles the nearest pending ask, if there is one.

        Args:
            x: one action (d,), or n actions (n, d). A frame's columns are matched by name.
            y: the reward, or n rewards (n,).
            arm: which arm each row is, or -1 for none; it then settles only an ask for that arm.
                It is needed only to tell apart arms with equal features.

        Raises:
            ValueError: if a shape, a name or a value is wrong. Nothing has then changed.
        """
        labelled.warn_of_reordered_rows(x=x, y=y, arm=arm)
        with self._lock:
            before = self._state
            after = self._told(before, x, y, arm).reviewed(self._stop)
            concerns = diagnostics.new_concerns(before, after, self._stop, self._asker.seed)
            self._state = after._replace(warned=(*after.warned, *concerns))
        # This comes last, so that a warning which is raised as an error loses nothing.
        for message in concerns.values():
            warnings.warn(message, MisfitWarning, stacklevel=2)

    def cancel(
        self, x: checks.ArrayLike | None = None, *, arm: checks.ArrayLike | None = None
    ) -> None:
        """Give up the pending asks nearest to x (d,) or (n, d), or those for `arm`, or all.

        An ask that is neither told nor cancelled goes on steering the policy away from itself.
        """
        if x is not None and arm is not None:
            raise ValueError("cancel takes x or arm, got both")
        with self._lock:
            pending = self._state.pending
            if arm is not None:
                pending = pending.without_arms(inputs.required(self._matcher).checked_indices(arm))
            else:
                rows = pending.vectors if x is None else inputs.cancelled_rows(x, self._history)
                pending = pending.without_nearest(rows)
            self._state = self._state._replace(pending=pending)

    def arm_estimates(self, arms: checks.ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """The ridge fit at each of the experiment's arms, or at other `arms` (K, d).

        Returns:
            The predictions (K,), and their widths √(xᵀW⁻¹x) (K,), which are in units of σ.
        """
        if arms is None and self._arms is None:
            raise ValueError("arms must be given for an experiment on the unit ball, got None")
        history = self._history
        rows = self._arms if arms is None else inputs.arm_vectors(arms, history)
        factor = history.statistics.ridge_factor
        predictions = ellipsoid.predict(least_squares(factor), rows)
        return predictions, ellipsoid.width(factor[:-1, :-1], rows)

    def arm_posterior(self, level: float = 0.95) -> "ArmPosterior":
        """Each arm's `mean`, `low`, `high`, `chance_best` and `count`, all (K,).

        They are from the posterior of `ProbablyBest`, with its defaults under any other rule.
        The interval from `low` to `high` holds the arm's mean with posterior probability `level`.

        Raises:
            ValueError: on the unit ball, or if neither policy nor rule keeps a tally of the arms.
        """
        from torchband._models.random_effects import RandomEffectsPosterior
        from torchband._models.summaries import summarize  # imports SciPy
        from torchband._stopping.probably_best import model_of

        level = checks.probability("level", level)
        record = self._history.record()
        if record is None:
            raise ValueError(
                "arm_posterior needs arms, and TopTwo or a rule that reads their tally, such as "
                f"ProbablyBest, got {type(self._asker.policy).__name__} and {self._stop}"
            )
        posterior = RandomEffectsPosterior(record, model_of(self._stop))
        return summarize(posterior, record.tally, level, self._asker.seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to `path`. If that fails, an earlier file there is left whole."""
        setup = {
            "policy": saving.describe(self._asker.policy),
            "stop": saving.describe(self._stop),
            "arms": self._arms,
            "noise_std": self.noise_std,
            "seed": self._asker.seed,
        }
        with self._lock:  # so that an older state cannot overwrite a newer one
            storage.write(path, saving.stored_state(self._state) | setup, saving.FORMAT)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        policy: Policy | None = None,
        stop: StopRule | None = None,
    ) -> Self:
        """Resume a saved experiment. Pass `policy` or `stop` again if it was your own.

        Raises:
            ValueError: if the file is damaged or too new, or `policy` or `stop` does not match it.
        """
        content = saving.upgraded(*storage.read(path, saving.FORMAT))
        self = cls(
            saving.restore("policy", content["policy"], policy),
            dim=content["pending"].shape[-1],
            arms=content["arms"],
            noise_std=content["noise_std"],
            stop=saving.restore("stop", content["stop"], stop),
            seed=content["seed"],
        )
        self._state = saving.restored_state(content, self._history)
        return self

    @property
    def done(self) -> bool:
        """Whether the stop rule has certified `answer`. Once true, it stays true."""
        return self._state.is_done(self._stop)

    @property
    def answer(self) -> Tensor | int:
        """The stop rule's answer so far: a vector (d,), or an arm's index. See `accuracy`."""
        answer = self._certificate("answer").answer[0]
        return answer.clone() if answer.is_floating_point() else int(answer)

    @property
    def accuracy(self) -> float:
        """The smallest ε that is certified for `answer` so far; infinite while there is none."""
        return float(self._certificate("accuracy").accuracy)

    @property
    def estimate(self) -> Tensor:
        """(d,): the ridge estimate. Certificates are about `answer`, not about this."""
        return least_squares(self._history.statistics.ridge_factor)

    @property
    def count(self) -> int:
        """The number of rewards told."""
        return self._history.count

    @property
    def pending(self) -> Tensor:
        """(n, d): the actions that were asked for and have no reward yet."""
        return torch.from_numpy(self._state.pending.vectors.copy())

    @property
    def arm(self) -> int | list[int] | None:
        """Which arm the last `ask` chose: a list after `ask(n)`, and None on the unit ball."""
        last_arms = self._state.last_arms
        return None if last_arms is None else last_arms.tolist()

    @property
    def noise_std(self) -> float | None:
        """The noise's sub-Gaussian constant that was passed in, or None if it is unknown."""
        return self._history.given_noise_std

    @property
    def ridge(self) -> Ridge:
        """A new `Ridge` that holds all the rows so far. Changing it leaves the experiment alone."""
        history = self._history
        return ridge_from(history.statistics, history.settings)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, _lock=threading.RLock())

    def __repr__(self) -> str:
        status = "" if self._stop is None else f", accuracy={self.accuracy:.3g}, done={self.done}"
        return f"Experiment({type(self._asker.policy).__name__}, count={self.count}{status})"

    @property
    def _history(self) -> History:
        return self._state.history

    def _told(self, state: ExperimentState, x: Any, y: Any, arm: Any) -> ExperimentState:
        history, pending = state.history, state.pending
        rows, rewards = inputs.measurements(x, y, history, self._stop)
        arms = inputs.arms_of(rows, arm, state, self._matcher)
        rows = rows.astype(np.float64, copy=False)
        history = history.with_rows(rows, rewards, arms).named(labelled.column_names(x))
        pending = pending.without_nearest(rows) if arm is None else pending.without_arms(arms)
        state = self._asker.observed(state, rows, rewards, arms)
        return state._replace(history=history, pending=pending)

    def _certificate(self, attribute: str) -> Certificate:
        if self._stop is None:
            raise ValueError(f"{attribute} needs a stop rule, got stop=None; see `estimate`")
        with self._lock:
            certificate = self._state.certificate
            if certificate is None:
                certificate = checked_certificate(self._stop, self._history.evidence)
                self._state = self._state._replace(certificate=certificate)
        return certificate
