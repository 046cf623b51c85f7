"""The ridge estimator as a module: a stateful shell around `Summary`."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchband import _checks
from torchband._estimation import ellipsoid
from torchband._estimation.confidence import confidence_set
from torchband._estimation.regularizer import Regularizer
from torchband._estimation.rows import checked_rows
from torchband._estimation.summary import Summary
from torchband._linalg.batched import full_precision
from torchband._linalg.triangular import least_squares

_FORMAT_VERSION = 1
# State that was made in inference mode could never again take part in a gradient.
_ordinary_tensors = torch.inference_mode(False)


class Ridge(nn.Module):
    """Online ridge regression, θ̂ = W⁻¹Σwxy with W = W₀ + Σwxxᵀ, for a batch of problems.

    It keeps triangular factors, never XᵀX or an inverse. Updates record no gradients; see
    `ridge_estimate` for those.

    Args:
        dim: the number of features, d.
        regularizer: W₀, as a number, a (d,) diagonal or a (d, d) matrix. It may be singular.
        batch_shape: the shape of the batch of independent problems.
        forgetting: each new row multiplies the weight of earlier rows by this. W₀ is untouched.
        device: where the state lives. Data is moved there.
        dtype: `torch.float64` or `torch.float32`. Data is converted to it.

    Attributes:
        count: (*batch,), the rows seen.
    """

    count: Tensor

    @_ordinary_tensors
    def __init__(
        self,
        dim: int,
        regularizer: _checks.ArrayLike = 1.0,
        *,
        batch_shape: Sequence[int] | int = (),
        forgetting: float = 1.0,
        device: _checks.Device | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        self.dim = _checks.integer("dim", dim)
        sizes = batch_shape if isinstance(batch_shape, Sequence) else (batch_shape,)
        self.batch_shape = torch.Size(_checks.integer("batch_shape", size) for size in sizes)
        self._regularizer = Regularizer.parse(regularizer, self.dim)
        self._forgetting = _check_forgetting(forgetting)
        dtype, device = _checks.float_dtype("dtype", dtype), _checks.available_device(device)
        zeros = torch.zeros(self.batch_shape, dtype=dtype, device=device)
        for name, tensor in Summary.empty(self._regularizer, zeros)._asdict().items():
            self.register_buffer(name, tensor)
        self.register_load_state_dict_pre_hook(_check_state_dict)

    @_ordinary_tensors
    def update(
        self, x: _checks.ArrayLike, y: _checks.ArrayLike, weight: _checks.ArrayLike | None = None
    ) -> Self:
        """Add one row, in O(d²), or n rows. A refused update changes nothing.

        Args:
            x: (*batch, d) or (d,) for one row; (*batch, n, d) or (n, d) for n rows.
            y: (*batch,) for one row; (*batch, n) for n rows.
            weight: what each squared error is multiplied by; a number, or shaped like `y`.
        """
        summary = self._summary
        rows, weights = checked_rows(x, y, weight, like=summary.data_factor)
        self._store(summary.with_rows(rows, weights, self._regularizer, self._forgetting))
        return self

    @_ordinary_tensors
    def merge(self, other: "Ridge") -> Self:
        """Add the rows of `other`, in place, at their present weights. W₀ counts once."""
        if not isinstance(other, Ridge):
            raise TypeError(f"other must be a Ridge, got {type(other).__name__}")
        _require_same_settings("other", self._settings(), other._settings())
        like = self._summary
        theirs = Summary(*(new.to(old) for new, old in zip(other._summary, like, strict=True)))
        self._store(like.merged(theirs, self._regularizer))
        return self

    def all_reduce(self, group: "torch.distributed.ProcessGroup | None" = None) -> Self:
        """Merge the estimators of all ranks of `group`, in place on each. W₀ counts once."""
        world = torch.distributed.get_world_size(group)
        settings: list[Any] = [None] * world
        own = self._settings() | {"dtype": self._summary.data_factor.dtype}
        torch.distributed.all_gather_object(settings, own, group)
        for rank, theirs in enumerate(settings):
            _require_same_settings(f"the estimator on rank {rank}", own, theirs)
        gathered = [[torch.empty_like(t.contiguous()) for _ in range(world)] for t in self._summary]
        for parts, tensor in zip(gathered, self._summary, strict=True):
            torch.distributed.all_gather(parts, tensor.contiguous(), group)
        merged, *others = (Summary(*fields) for fields in zip(*gathered, strict=True))
        for summary in others:
            merged = merged.merged(summary, self._regularizer)
        self._store(merged)
        return self

    @property
    def estimate(self) -> Tensor:
        """(*batch, d): θ̂. An error while the data and W₀ leave it undetermined."""
        self._summary.require_determined(self._regularizer)
        return least_squares(self._summary.ridge_factor)

    @property
    def gram(self) -> Tensor:
        """(*batch, d, d): W, the regularizer included."""
        factor = self._summary.ridge_factor[..., :-1, :-1]
        with full_precision(factor.device):
            return factor.mT @ factor

    @property
    def regularizer(self) -> Tensor:
        """(d, d): W₀."""
        return self._regularizer.matrix.to(self._summary.data_factor, copy=True)

    @property
    def forgetting(self) -> float:
        """The discount on earlier rows."""
        return self._forgetting

    def forward(self, x: _checks.ArrayLike) -> Tensor:
        """⟨x, θ̂⟩: (*batch, n) for x (*batch, n, d) or (n, d), and (*batch,) for x (d,)."""
        return ellipsoid.predict(self.estimate, x)

    def width(self, x: _checks.ArrayLike) -> Tensor:
        """√(xᵀW⁻¹x), with the shapes of the prediction."""
        self._summary.require_determined(self._regularizer)
        return ellipsoid.width(self._summary.ridge_factor[..., :-1, :-1], x)

    def confidence_set(
        self,
        *,
        noise_std: float | None,
        delta: float,
        norm_bound: float | None = None,
        method: str = "auto",
    ) -> ellipsoid.Ellipsoid:
        """A set that holds θ at all times with probability 1 − δ, however rows were chosen.

        Forgetting, weights above 1 and data that leave the set unbounded are errors.

        Args:
            noise_std: the noise's sub-Gaussian constant, or None for Gaussian noise of any size.
            delta: δ, for each problem in the batch.
            norm_bound: a bound on ‖θ‖. With it, `noise_std` and a definite W₀, the set lies
                about θ̂ and exists before any data. Otherwise it lies about least squares.
            method: "auto", or "paper" for the wider set of the paper's Theorem 1.
        """
        if self._forgetting < 1:
            raise ValueError(
                f"a confidence set needs forgetting=1, got {self._forgetting}: "
                "its guarantee does not hold for discounted data"
            )
        with full_precision(self.count.device):
            return confidence_set(
                self._summary,
                self._regularizer,
                noise_std=noise_std,
                delta=delta,
                norm_bound=norm_bound,
                method=method,
            )

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "format_version": _FORMAT_VERSION,
            "regularizer": self._regularizer.matrix.clone(),
            "regularizer_factor": self._regularizer.factor.clone(),
            "regularizer_rank": self._regularizer.rank,
            "forgetting": self._forgetting,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        matrix, factor = (state[key].cpu().clone() for key in ("regularizer", "regularizer_factor"))
        self._regularizer = Regularizer(matrix, factor, state["regularizer_rank"])
        self._forgetting = state["forgetting"]

    def extra_repr(self) -> str:
        return f"{self.dim}, batch_shape={tuple(self.batch_shape)}, forgetting={self._forgetting}"

    @property
    def _summary(self) -> Summary:
        return Summary(*map(self.get_buffer, Summary._fields))

    def _store(self, summary: Summary) -> None:
        summary.require_finite()
        self._buffers.update(summary._asdict())

    def _settings(self) -> dict[str, Any]:
        return {
            "dim": self.dim,
            "batch_shape": tuple(self.batch_shape),
            "forgetting": self._forgetting,
            "regularizer": self._regularizer.matrix.tolist(),
        }

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `.half()` on this module or a parent would destroy the factors.
        _checks.float_dtype("a Ridge's dtype", fn(self._summary.max_weight).dtype)
        return super()._apply(fn, recurse)


def summary_of(ridge: Ridge) -> Summary:
    """The sufficient statistics, for the rest of the package. They are not public."""
    return ridge._summary


def regularizer_of(ridge: Ridge) -> Regularizer:
    """The checked W₀, for the rest of the package."""
    return ridge._regularizer


def _check_forgetting(value: float) -> float:
    if not 0 < _checks.number("forgetting", value) <= 1:
        raise ValueError(f"forgetting must lie in (0, 1], got {value}")
    return float(value)


def _require_same_settings(name: str, ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    for key, value in ours.items():
        if theirs[key] != value:
            raise ValueError(f"{name} must have the same {key}, {value}, got {theirs[key]}")


def _check_state_dict(ridge: Ridge, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Refuse before anything is copied: torch would load the entries that fit, and then raise."""
    expected = ridge.state_dict(prefix=prefix)
    missing = [key for key in expected if key not in state]
    if len(missing) == len(expected):
        return  # a parent's state without this module; `strict` decides
    version = state.get(prefix + "_extra_state", {}).get("format_version", _FORMAT_VERSION)
    if version != _FORMAT_VERSION:
        raise ValueError(
            f"state_dict must have format version {_FORMAT_VERSION}, got {version}; "
            "upgrade torchband"
        )
    if missing:
        raise ValueError(f"state_dict must hold a whole Ridge, got one without {missing}")
    for name, buffer in ridge._summary._asdict().items():
        stored = _checks.real_tensor(f"state_dict[{prefix + name!r}]", state[prefix + name])
        if stored.shape != buffer.shape:
            raise ValueError(
                f"state_dict must come from a Ridge with dim={ridge.dim} and batch_shape="
                f"{tuple(ridge.batch_shape)}, got {name} of shape {tuple(stored.shape)}"
            )
        # Loading copies in place, which must not reach tensors that were handed out earlier.
        setattr(ridge, name, buffer.clone())
