"""Ask what to measure, tell what was measured, and learn when to stop."""

import copy
import os
import warnings
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torchband._actions.arms import action_set
from torchband._base import checks, labelled
from torchband._base.warnings import MisfitWarning
from torchband._estimation.ridge import Ridge, name_features
from torchband._experiment import catalogue, formats, storage, watch
from torchband._experiment.asker import Asker
from torchband._experiment.inputs import CPU, Inputs
from torchband._experiment.log import Log
from torchband._experiment.verdict import Verdict
from torchband._policies.protocol import Policy, check_policy, needs_tally
from torchband._stopping.protocol import Certificate, Setting, StopRule, check_stop

if TYPE_CHECKING:
    from torchband._models.summaries import ArmPosterior


class Experiment:
    """One real experiment, in float64 on the CPU, on the policies and rules of `simulate`.

    Rewards may come late, in any order, and for actions other than those asked for. The
    guarantee only needs that when a reward is told does not depend on its noise.

    Args:
        policy: how actions are chosen.
        dim: d, for the unit ball. It may be left out when `arms` is given.
        arms: (K, d), or None for the unit ball. A frame's column names are kept.
        noise_std: the noise's sub-Gaussian constant, or None for Gaussian noise of unknown size.
            Rewards that are all 0 or 1 then take 1/2.
        regularizer: W₀, positive definite. It shapes `estimate`, and never the certificate.
        stop: the stop rule, asked after every `tell`.
        seed: for the policy's random numbers.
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
        self._actions = action_set(dim or 0, self._arms, CPU)
        if noise_std is not None:
            noise_std = checks.non_negative("noise_std", noise_std)
        check_policy(policy, self._actions.dim)
        check_stop(stop, Setting(self._actions, noise_std))
        self._policy = policy
        self._stop = stop
        self._seed = checks.integer("seed", seed, minimum=0)
        names = labelled.column_names(arms)
        ridge = Ridge(self._actions.dim, regularizer, feature_names=names, device=CPU)
        self._log = Log(
            self._actions,
            ridge,
            noise_std,
            keeps_record=needs_tally(policy, stop),
            are_arms_single=self._arms is not None and self._arms.dtype == torch.float32,
        )
        self._inputs = Inputs(self._log, stop)
        self._asker = Asker(self._log, policy, stop, self._seed)
        self._last_arms: Tensor | None = None
        self._warned: list[str] = []
        self._verdict = Verdict(self._log, stop)
        self._verdict.review()

    def ask(self, n: int | None = None, *, arms: checks.ArrayLike | None = None) -> Tensor:
        """The next action (d,), or the next n actions (n, d).

        Args:
            n: how many. Each takes account of those that still wait for a reward.
            arms: (K, d), to choose among for this ask only. A stop rule still speaks of the
                experiment's own action set.
        """
        count = 1 if n is None else checks.integer("n", n)
        actions = self._actions if arms is None else self._inputs.offered(arms)
        asked = self._asker.ask(actions, count)
        self._last_arms = None
        if actions.arm_count:
            self._last_arms = asked.choices[0] if n is None else asked.choices
        return asked.vectors[0] if n is None else asked.vectors

    def tell(
        self, x: checks.ArrayLike, y: checks.ArrayLike, *, arm: checks.ArrayLike | None = None
    ) -> None:
        """Record the reward y of the action x (d,), or rewards (n,) of actions (n, d).

        Each row settles the nearest pending ask, if there is one. A refused call changes nothing.

        Args:
            x: the actions. A frame's columns are matched by name.
            y: their rewards.
            arm: which arm each row is, or -1 for none; it then settles only an ask for that arm.
                Needed only to tell apart arms with equal features.
        """
        self._log.add(self._inputs.measured(x), self._inputs.rewards(y), arm)
        name_features(self._log.ridge, x)
        self._verdict.review()
        # Last, so that a warning which is raised as an error loses nothing.
        for kind, message in watch.new_concerns(self._log, self._stop, self._warned).items():
            self._warned.append(kind)
            warnings.warn(message, MisfitWarning, stacklevel=2)

    def cancel(
        self, x: checks.ArrayLike | None = None, *, arm: checks.ArrayLike | None = None
    ) -> None:
        """Give up the pending asks nearest to x (d,) or (n, d), or those for `arm`, or all.

        An ask that is neither told nor cancelled goes on steering the policy away from itself.
        """
        log = self._log
        if x is not None and arm is not None:
            raise ValueError("cancel takes x or arm, got both")
        if arm is not None:
            log.pending = log.pending.without_arms(log.required_ledger().checked_indices(arm))
        else:
            rows = log.pending.vectors if x is None else self._inputs.cancelled(x)
            log.pending = log.pending.without_nearest(rows)

    @property
    def done(self) -> bool:
        """Whether the stop rule has certified `answer`. Once true, it stays true."""
        return self._verdict.is_reached

    @property
    def answer(self) -> Tensor | int:
        """The stop rule's answer so far: a vector (d,), or an arm's index. See `accuracy`."""
        answer = self._verdict.read("answer").answer[0]
        return answer.clone() if answer.is_floating_point() else int(answer)

    @property
    def accuracy(self) -> float:
        """The smallest ε that is certified for `answer` so far; infinite while there is none."""
        return float(self._verdict.read("accuracy").accuracy)

    @property
    def estimate(self) -> Tensor:
        """(d,): the ridge estimate. Certificates are about `answer`, not about this."""
        return self._log.ridge.estimate

    @property
    def count(self) -> int:
        """The number of rewards told."""
        return self._log.count

    @property
    def pending(self) -> Tensor:
        """(n, d): the actions that were asked for and have no reward yet."""
        return torch.from_numpy(self._log.pending.vectors.copy())

    @property
    def arm(self) -> int | list[int] | None:
        """Which arm the last `ask` chose: a list after `ask(n)`, and None on the unit ball."""
        return None if self._last_arms is None else self._last_arms.tolist()

    @property
    def noise_std(self) -> float | None:
        """As given."""
        return self._log.given_noise_std

    @property
    def ridge(self) -> Ridge:
        """A copy of the estimator."""
        return copy.deepcopy(self._log.ridge)

    def arm_estimates(self, arms: checks.ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """Each arm's ridge prediction and width √(xᵀW⁻¹x), both (K,). Width is in units of σ."""
        if arms is None and self._arms is None:
            raise ValueError("arms must be given for an experiment on the unit ball, got None")
        rows = self._arms if arms is None else self._inputs.arms(arms)
        return self._log.ridge(rows), self._log.ridge.width(rows)

    def arm_posterior(self, level: float = 0.95) -> "ArmPosterior":
        """Each arm's `mean`, `low`, `high`, `chance_best` and `count`, all (K,).

        They are from the posterior of `ProbablyBest`, with its defaults under any other rule.
        The interval from `low` to `high` holds the arm's mean with posterior probability `level`.
        """
        from torchband._models.random_effects import RandomEffectsPosterior
        from torchband._models.summaries import summarize  # imports SciPy
        from torchband._stopping.probably_best import model_of

        level = checks.probability("level", level)
        record = self._log.record()
        if record is None:
            raise ValueError(
                "arm_posterior needs arms, and TopTwo or a rule that reads their tally, such as "
                f"ProbablyBest, got {type(self._policy).__name__} and {self._stop}"
            )
        posterior = RandomEffectsPosterior(record, model_of(self._stop))
        return summarize(posterior, record.tally, level, self._seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to `path`. If that fails, an earlier file there is left whole."""
        storage.write(path, self._content(), formats.EXPERIMENT)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        policy: Policy | None = None,
        stop: StopRule | None = None,
    ) -> Self:
        """Resume a saved experiment. Pass `policy` or `stop` again if it was your own."""
        content = formats.upgraded(*storage.read(path, formats.EXPERIMENT))
        return cls._from_content(content, policy, stop)

    def __repr__(self) -> str:
        status = "" if self._stop is None else f", accuracy={self.accuracy:.3g}, done={self.done}"
        return f"Experiment({type(self._policy).__name__}, count={self.count}{status})"

    def _content(self) -> dict[str, Any]:
        certificate = self._verdict.certificate
        return self._log.state() | {
            "policy": catalogue.describe(self._policy),
            "stop": catalogue.describe(self._stop),
            "arms": self._arms,
            "noise_std": self.noise_std,
            "seed": self._seed,
            "asks": self._asker.count,
            "last_arms": self._last_arms,
            "policy_state": self._asker.policy_state,
            "certificate": None if certificate is None else certificate._asdict(),
            "warned": list(self._warned),
        }

    @classmethod
    def _from_content(
        cls, content: dict[str, Any], policy: Policy | None, stop: StopRule | None
    ) -> Self:
        self = cls(
            catalogue.restore("policy", content["policy"], policy),
            dim=content["pending"].shape[-1],
            arms=content["arms"],
            noise_std=content["noise_std"],
            stop=catalogue.restore("stop", content["stop"], stop),
            seed=content["seed"],
        )
        self._log.restore(content)
        self._asker.count = content["asks"]
        self._last_arms = content["last_arms"]
        self._asker.policy_state = content["policy_state"]
        self._warned = list(content["warned"])
        certificate = content["certificate"]
        self._verdict.certificate = None if certificate is None else Certificate(**certificate)
        return self


def pending_arms(experiment: Experiment) -> list[int]:
    """The arm of each pending ask, which `pending` does not show where features are equal."""
    return list(experiment._log.pending.arms)


def snapshot(experiment: Experiment) -> dict[str, Any]:
    """All its state as tensors and plain values, for a file that holds more than an experiment."""
    return {"version": formats.EXPERIMENT.version, "content": experiment._content()}


def from_snapshot(stored: dict[str, Any]) -> Experiment:
    content = formats.upgraded(stored["content"], stored["version"])
    return Experiment._from_content(content, policy=None, stop=None)
