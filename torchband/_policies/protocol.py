"""What a policy is given, and what it returns."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from torchband._actions.protocol import ActionSet
from torchband._base import checks
from torchband._models.record import ArmRecord
from torchband._stopping.protocol import StopRule

State = dict[str, Tensor]


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    """What is known before a round, for a batch of trials. Read it; do not write to it.

    Attributes:
        estimate: (trials, d), the ridge estimate; but see `Policy.least_squares`.
        root: (trials, d, d), a square root of W⁻¹ = root rootᵀ.
        log_det: (trials,), log det(W W₀⁻¹).
        noise_std: (trials,), the noise's sub-Gaussian constant, or an estimate if it is unknown.
        normals: (trials, `Policy.draws(d)`), fresh standard normals.
        round: (), the number of actions before this one, as an integer tensor.
        actions: the action set, whose methods turn directions into choices.
        regularizer_norm: the largest eigenvalue of W₀.
        stop: the stop rule, or None.

    Examples:
        >>> import torchband as tb
        >>> class Cautious(tb.Policy):  # optimism that fades as the rounds pass
        ...     def act(self, state, context):
        ...         radius = context.noise_std / (1 + context.round).sqrt()
        ...         return context.actions.optimistic(context.estimate, context.root, radius), state
        >>> tb.Experiment(Cautious(), arms=[[1, 0], [0, 2]], noise_std=1).ask().tolist()
        [0.0, 2.0]
    """

    estimate: Tensor
    root: Tensor
    log_det: Tensor
    noise_std: Tensor
    normals: Tensor
    round: Tensor
    actions: ActionSet
    regularizer_norm: float
    stop: StopRule | None
    record: ArmRecord | None = None
    widths: Tensor | None = None  # (trials, K): ‖rootᵀx‖, where the driver keeps it


@runtime_checkable
class Policy(Protocol):
    """A rule for choosing actions. Subclass it and write `act`.

    A policy is pure: it keeps nothing on itself and draws no random numbers of its own, so that
    one object can serve many threads, be compiled, and be resumed from a file.

    A policy that keeps statistics of its own sets `observes = True`, and writes
    `observe(state, choice, reward)`. That is called after every round with the choice that `act`
    made and its reward (trials,), and returns the next state.

    Attributes:
        least_squares: set it to True to be shown the fit under a vanishing regularizer, which
            is free of the ridge estimate's bias and of the features' units.

    Examples:
        >>> import torchband as tb
        >>> class Greedy(tb.Policy):
        ...     def act(self, state, context):
        ...         return context.actions.best(context.estimate), state
        >>> tb.simulate(tb.LinearBandit(3), Greedy(), rounds=10, trials=100)
        Run(100 trials, 10 rounds, engine='torch', ...)
    """

    # `observes` and `observe` are not declared here: `isinstance` would then turn away every
    # policy that follows this protocol without subclassing it.

    least_squares: bool = False

    def draws(self, dim: int) -> int:
        """How many standard normals `act` needs for each trial and round: 0 by default."""
        return 0

    def init(self, context: Context) -> State:
        """The state before the first round: a dict of tensors, empty by default."""
        return {}

    @abstractmethod
    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        """This round's choice and the next state.

        The choice is (trials, d) with norm at most 1 on the unit ball, and (trials,) indices
        among arms. The methods of `context.actions` return whichever applies.
        """


class TallyPolicy(Policy):
    """A built-in policy that reads `Context.record`. Drivers keep that only where it is read."""


def needs_tally(policy: Policy, stop: StopRule | None) -> bool:
    return isinstance(policy, TallyPolicy) or (stop is not None and stop.reads_tally)


def check_policy(policy: Policy, dim: int) -> None:
    if isinstance(policy, type) or not isinstance(policy, Policy):
        raise TypeError(
            f"policy must be an instance of a torchband.Policy, such as Orthogonal(), "
            f"got {policy!r}"
        )
    checks.integer(f"{type(policy).__name__}.draws(dim)", policy.draws(dim), minimum=0)
    if observes(policy) and not callable(getattr(policy, "observe", None)):
        raise TypeError(
            f"{type(policy).__name__} sets observes = True, so it must have a method "
            "observe(state, choice, reward)"
        )


def observes(policy: Policy) -> bool:
    """Whether the policy asks to see its rewards."""
    return getattr(policy, "observes", False) is True


def checked_act(policy: Policy, state: State, context: Context) -> tuple[Tensor, State]:
    """`policy.act`, with the shapes and types that it returns checked, but not the values."""
    result = policy.act(state, context)
    name = f"{type(policy).__name__}.act"
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], Tensor)):
        raise TypeError(f"{name} must return (choice, state), got {type(result).__name__}")
    choice, state = result
    form = context.actions.choice_form(context.estimate)
    if choice.shape != form.shape or choice.dtype != form.dtype:
        raise ValueError(
            f"{name} must choose {form.noun} of shape {form.shape} and {form.dtype}, "
            f"got {tuple(choice.shape)} and {choice.dtype}"
        )
    return choice, _checked_state(name, state)


def checked_observe(policy: Any, state: State, choice: Tensor, reward: Tensor) -> State:
    """The state after each trial's reward (trials,). It is unchanged unless the policy observes."""
    if not observes(policy):
        return state
    return _checked_state(f"{type(policy).__name__}.observe", policy.observe(state, choice, reward))


def _checked_state(method: str, state: State) -> State:
    if not isinstance(state, dict) or not all(isinstance(v, Tensor) for v in state.values()):
        raise TypeError(f"{method} must return its state as a dict of tensors, got {state!r}")
    return state


def require_inside_ball(policy: Policy, squared_norms: Tensor) -> None:
    if not checks.holds(squared_norms <= 1 + 1e-4):  # leaves room for float32 rounding
        raise ValueError(
            f"{type(policy).__name__}.act must choose finite actions of norm at most 1, "
            f"got norm {squared_norms.max().sqrt().item():.6g}"
        )
