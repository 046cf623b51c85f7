"""The ridge estimator as a module: a stateful shell around `SufficientStatistics`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchband._base import checks, labelled
from torchband._base.tracing import uncompiled
from torchband._estimation import ellipsoid, one_row, ranks
from torchband._estimation.confidence import confidence_set
from torchband._estimation.module import StatisticsModule, ordinary_tensors
from torchband._estimation.regularizer import Regularizer, in_feature_order
from torchband._estimation.settings import Settings, checked_forgetting, checked_names
from torchband._estimation.statistics import SufficientStatistics
from torchband._linalg.triangular import least_squares


class Ridge(StatisticsModule):
    """Online ridge regression, θ̂ = W⁻¹Σwxy with W = W₀ + Σwxxᵀ, for a batch of problems.

    It keeps triangular factors, never XᵀX or an inverse. Updates record no gradients; see
    `ridge_estimate` for those.

    Args:
        dim: the number of features, d.
        regularizer: W₀, as a number, a (d,) diagonal or a (d, d) matrix. It may be singular.
        batch_shape: the shape of the batch of independent problems.
        forgetting: each new row multiplies the weight of earlier rows by this. W₀ is untouched.
        feature_names: the names by which the columns of frames are matched. By default, those
            of the regularizer, or of the first rows that come with names.
        device: where the state lives. Data is moved there.
        dtype: that of the results, `torch.float64` or `torch.float32`. Sums are kept in float64.

    Examples:
        >>> import torchband as tb
        >>> ridge = tb.Ridge(2, regularizer=0).update([[1, 0], [1, 1]], [2, 5])
        >>> ridge.estimate.round(decimals=6)
        tensor([2., 3.], dtype=torch.float64)
        >>> arms = tb.Ridge(2, batch_shape=3).update([1, 0], 4.0, index=2)
        >>> arms([1, 0]).round(decimals=6)
        tensor([0., 0., 2.], dtype=torch.float64)
    """

    def __init__(
        self,
        dim: int,
        regularizer: checks.ArrayLike = 1.0,
        *,
        batch_shape: Sequence[int] | int = (),
        forgetting: float = 1.0,
        feature_names: Iterable[str] | None = None,
        device: checks.Device | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        self.dim = checks.integer("dim", dim)
        sizes = batch_shape if isinstance(batch_shape, Sequence) else (batch_shape,)
        self.batch_shape = torch.Size(checks.integer("batch_shape", size) for size in sizes)
        names = checked_names(feature_names, self.dim) or labelled.column_names(regularizer)
        settings = Settings(
            dim=self.dim,
            batch_shape=self.batch_shape,
            regularizer=Regularizer.parse(in_feature_order(regularizer, names), self.dim),
            forgetting=checked_forgetting(forgetting),
            feature_names=names,
            dtype=checks.float_dtype("dtype", dtype),
        )
        super().__init__(settings, checks.available_device(device))

    def update(
        self,
        x: checks.ArrayLike,
        y: checks.ArrayLike,
        weight: checks.ArrayLike | None = None,
        *,
        index: checks.ArrayLike | None = None,
    ) -> Self:
        """Add one row, in O(d²), or n rows, and return this estimator.

        Args:
            x: (*batch, d) or (d,) for one row; (*batch, n, d) or (n, d) for n rows.
            y: (*batch,) for one row; (*batch, n) for n rows.
            weight: what each squared error is multiplied by; a number, or shaped like `y`.
            index: (n,), the problem that each row goes to, or one integer for all rows. x and y
                then have no batch axes, and no other problem changes or ages. For a batch with
                k > 1 axes it is (n, k) or (k,).

        Raises:
            ValueError: if a shape, a name or a value is wrong. Nothing has then changed.
        """
        if torch.compiler.is_compiling() or torch.is_inference_mode_enabled():
            uncompiled(ordinary_tensors(self._update))(x, y, weight, index)
        else:
            self._update(x, y, weight, index)
        return self

    def forward(self, x: checks.ArrayLike) -> Tensor:
        """Predict ⟨x, θ̂⟩. Call it as `ridge(x)`.

        Args:
            x: (*batch, n, d) or (n, d) for n queries, or (d,) for one.

        Returns:
            (*batch, n), or (*batch,) for one query.

        Raises:
            ValueError: if W₀ is singular and the rows do not determine θ̂ yet.
        """
        x = labelled.in_order("x", x, self._settings.feature_names)
        factor = self._determined_factor()
        if self._result_device is None:
            prediction = one_row.prediction(factor, x, self._settings.dtype)
            if prediction is not None:
                return prediction
        return self._result(ellipsoid.predict(least_squares(factor), x))

    def width(self, x: checks.ArrayLike) -> Tensor:
        """√(xᵀW⁻¹x), the uncertainty of a prediction in units of σ. Shapes are as in `forward`."""
        x = labelled.in_order("x", x, self._settings.feature_names)
        factor = self._determined_factor()
        if self._result_device is None:
            width = one_row.width(factor, x, self._settings.dtype)
            if width is not None:
                return width
        if torch.is_grad_enabled() and getattr(x, "requires_grad", True):
            self._lend()  # autograd keeps the factor for the backward pass
        return self._result(ellipsoid.width(factor[..., :-1, :-1], x))

    def confidence_set(
        self,
        *,
        noise_std: float | None,
        delta: float,
        norm_bound: float | None = None,
        method: str = "auto",
    ) -> ellipsoid.Ellipsoid:
        """A set that holds θ at all times with probability 1 − δ, however rows were chosen.

        Args:
            noise_std: the noise's sub-Gaussian constant, or None for Gaussian noise of any size.
            delta: δ, for each problem in the batch.
            norm_bound: a bound on ‖θ‖. With it, `noise_std` and a definite W₀, the set lies
                about θ̂ and exists before any data. Otherwise it lies about least squares.
            method: "auto", or "paper" for the wider set of the paper's Theorem 1.

        Returns:
            An `Ellipsoid`, which holds one set for each problem.

        Raises:
            ValueError: with forgetting, with a weight above 1, or while the set is unbounded.
        """
        if self.forgetting < 1:
            raise ValueError(
                f"a confidence set needs forgetting=1, got {self.forgetting}: "
                "its guarantee does not hold for discounted data"
            )
        region = confidence_set(
            self._statistics,
            self._regularizer,
            noise_std=noise_std,
            delta=delta,
            norm_bound=norm_bound,
            method=method,
            dtype=self._settings.dtype,
        )
        return replace(region, feature_names=self.feature_names)

    @ordinary_tensors
    def merge(self, other: "Ridge") -> Self:
        """Add the rows of `other` at their present weights, and return this estimator.

        W₀ counts once, and features are matched by name.

        Raises:
            ValueError: if the two differ in `dim`, `batch_shape`, `forgetting` or `regularizer`.
        """
        if not isinstance(other, Ridge):
            raise TypeError(f"other must be a Ridge, got {type(other).__name__}")
        order = labelled.positions("other", other.feature_names, self.feature_names)
        self._settings.require_same("other", other._settings.shared(order))
        ours = self._statistics
        theirs = SufficientStatistics(*(part.to(ours.count.device) for part in other._statistics))
        if order is not None:
            theirs = theirs._replace(data_factor=theirs.data_factor[..., [*order, self.dim]])
        merged = ours.merged([theirs], self._regularizer)
        merged.require_finite(self._settings.dtype)
        unshared = self._unshared.merged([theirs], self._regularizer) if self._has_reduced else None
        self._store(merged, unshared)
        self._settings = self._settings.named(other.feature_names)
        return self

    @ordinary_tensors
    def all_reduce(self, group: "torch.distributed.ProcessGroup | None" = None) -> Self:
        """Give each rank of `group` the rows of all ranks, and return this estimator.

        Every row, and W₀, counts once, even if it is called again as more rows come.
        """
        last = ranks.Reduction(*self._state["reduction"].tolist())
        merged, reduction, names = ranks.reduced(
            self._statistics, self._unshared, last, self._settings, group
        )
        merged.require_finite(self._settings.dtype)
        self._store(merged)
        self._record(reduction)
        self._settings = self._settings.named(names)
        return self

    @property
    def count(self) -> Tensor:
        """(*batch,): the rows seen."""
        return self._state["count"].clone()

    @property
    def estimate(self) -> Tensor:
        """(*batch, d): θ̂. Reading it is an error while the rows and W₀ leave it undetermined."""
        return self._result(least_squares(self._determined_factor()))

    @property
    def gram(self) -> Tensor:
        """(*batch, d, d): W, the regularizer included."""
        factor = self._statistics.ridge_factor[..., :-1, :-1]
        return self._result(factor.mT @ factor)

    @property
    def regularizer(self) -> Tensor:
        """(d, d): W₀."""
        return self._result(self._regularizer.matrix.to(self.count.device, copy=True))

    @property
    def forgetting(self) -> float:
        """The discount on earlier rows."""
        return self._settings.forgetting

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The names of the features, in the order of `estimate`. None until some are given."""
        return self._settings.feature_names

    def extra_repr(self) -> str:
        return f"{self.dim}, batch_shape={tuple(self.batch_shape)}, forgetting={self.forgetting}"

    @property
    def _regularizer(self) -> Regularizer:
        return self._settings.regularizer

    def _determined_factor(self) -> Tensor:
        """The ridge factor, or an error. A graph cannot raise, and gets NaN in its place."""
        settings = self._settings
        factor = self._state["ridge_factor"]
        if settings.regularizer.is_definite or one_row.is_clearly_determined(
            factor, settings.dtype
        ):
            return factor
        statistics, discounted = self._statistics, settings.forgetting < 1
        if torch.compiler.is_compiling():
            determined = statistics.is_determined(settings.dtype, discounted)
            return factor.where(determined[..., None, None], torch.nan)
        statistics.require_determined(settings.regularizer, settings.dtype, discounted)
        return factor


def statistics_of(ridge: Ridge) -> SufficientStatistics:
    """The sufficient statistics in the dtype of `ridge`, for the rest of the package."""
    return ridge._statistics.to(ridge._settings.dtype)


def regularizer_of(ridge: Ridge) -> Regularizer:
    """The checked W₀, for the rest of the package."""
    return ridge._regularizer


def settings_of(ridge: Ridge) -> Settings:
    return ridge._settings


@ordinary_tensors
def ridge_from(statistics: SufficientStatistics, settings: Settings) -> Ridge:
    """A new estimator on the CPU, with a copy of `statistics`."""
    ridge = Ridge(settings.dim, batch_shape=settings.batch_shape, device="cpu")
    ridge._settings = settings
    ridge._store(statistics.clone())
    return ridge
