"""What `compare` returns, and how it prints."""

import itertools
import math
from dataclasses import dataclass

from torch import Tensor

from torchband._base.text import table
from torchband._estimation.ellipsoid import Ellipsoid
from torchband._estimation.regularizer import as_matrix
from torchband._linalg.triangular import diagonal
from torchband.bayes._exact import OrdinaryFit
from torchband.bayes._leave_one_out import Difference, Score
from torchband.bayes._posterior import Posterior
from torchband.bayes._regression import EVIDENCE
from torchband.bayes._scoring import RIDGE, ROBUST

_MOST_ENTRIES_PRINTED = 3
_MOST_ROWS_PRINTED = 20
_LEGEND = """\
ridge: Gaussian noise, and the penalty that was given, or 1 if it was to be learnt.
evidence: Gaussian noise, and a penalty learnt from the rows. student-t: noise with outliers.
ridge scatter: how the ridge estimate would vary over repeats of the experiment, bias aside.
ridge sigma^2 W^-1: the spread of ridge's posterior if the noise s.d. were known.
  Both take the noise s.d. above.
Reach: how far a region that holds all coefficients at once extends along each.
Leave one out: a lower error and a higher log density predict better. A difference within two
  standard errors (s.e.) may be chance."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """What `compare` returns. Print it for a table.

    Attributes:
        names: the coefficients' names.
        estimate: (*batch, d), the exact posterior's mean, at the W₀ that was given or learnt.
        noise_std: (*batch,), the σ below: as given, or as that posterior estimates it.
        ridge_covariance: (*batch, d, d), σ²W⁻¹ for the fit named "ridge", where W = W₀ + XᵀX.
        sampling_covariance: (*batch, d, d), σ²W⁻¹XᵀXW⁻¹ for that fit: the scatter of its estimate
            over repeats of the same x. It leaves out the bias.
        least_squares: the ordinary `estimate`, `stderr` and t interval `low` to `high`, each
            (*batch, d), and `noise_std`. None where the rows do not determine them.
        posteriors: by method, with the Gaussian model's "exact" always among them. A robust fit
            is under a name such as "student-t, nuts".
        kl: for the Gaussian ones, (*batch,), the divergence from the exact posterior.
        credible_widths: by method, (*batch, d), how far the credible ellipsoid reaches along
            each coefficient.
        confidence_widths: (*batch, d), the same for the anytime confidence set. Infinite while
            that is unbounded. Beside a learnt κ, which would void it, the set is that of κ = 1.
        confidence_set: that set, or None while it is unbounded.
        delta: sets and intervals are at level 1 − δ.
        models: the posteriors of "ridge", of "evidence" and, if it was asked for, of "student-t".
        scores: by model, the leave-one-out `error` (the root of its mean square) and
            `log_density` (the sum over rows), each (*batch,).
        differences: by pair of models, the first one's `error` and `log_density` less the
            second's, with `error_stderr` and `log_density_stderr`.
        discounted: (*batch, n), whether the robust fit gave a row under a third of the usual
            weight. None without that fit.
        notes: why a model, a score or a row is missing from the above.

    Examples:
        >>> import torchband as tb
        >>> x = [[1.0], [2.0], [3.0], [4.0]]
        >>> print(tb.bayes.compare(x, [2.1, 3.9, 6.2, 7.8], 10.0, methods=["exact"]))
        Estimate   ridge  evidence
        x0        1.4925   1.98...
    """

    names: tuple[str, ...]
    estimate: Tensor
    noise_std: Tensor
    ridge_covariance: Tensor
    sampling_covariance: Tensor
    least_squares: OrdinaryFit | None
    posteriors: dict[str, Posterior]
    kl: dict[str, Tensor]
    credible_widths: dict[str, Tensor]
    confidence_widths: Tensor
    confidence_set: Ellipsoid | None
    delta: float
    models: dict[str, Posterior]
    scores: dict[str, Score]
    differences: dict[tuple[str, str], Difference]
    discounted: Tensor | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        batch = self.noise_std.shape
        parts = []
        for at in itertools.islice(itertools.product(*map(range, batch)), _MOST_ENTRIES_PRINTED):
            if batch:
                parts.append(f"Batch entry {at}")
            parts += [*self._coefficient_tables(at), *self._score_tables(at), self._summary(at)]
        if batch.numel() > _MOST_ENTRIES_PRINTED:
            parts.append(f"... and {batch.numel() - _MOST_ENTRIES_PRINTED} more")
        return "\n\n".join(parts + [f"Note: {note}" for note in self.notes] + [_LEGEND])

    def _coefficient_tables(self, at: tuple[int, ...]) -> list[str]:
        means = {name: post.mean for name, post in named_fits(self).items()}
        deviations = {
            "ridge scatter": diagonal(self.sampling_covariance).sqrt(),
            "ridge sigma^2 W^-1": diagonal(self.ridge_covariance).sqrt(),
        }
        reaches = {} if self.confidence_set is None else {"confidence": self.confidence_widths}
        for key, name in fit_names(self).items():
            deviations[name] = self.posteriors[key].stddev
            reaches[f"credible, {name}"] = self.credible_widths[key]
        sections = {
            "Estimate": means,
            "Standard deviation": deviations,
            f"Reach of the {100 * (1 - self.delta):g}% set": reaches,
        }
        return [
            table(
                [title, *columns],
                zip(self.names, *(values[at].tolist() for values in columns.values()), strict=True),
                digits=6,
            )
            for title, columns in sections.items()
        ]

    def _score_tables(self, at: tuple[int, ...]) -> list[str]:
        scores = [[name, *_numbers(score, at)] for name, score in self.scores.items()]
        differences = [
            [f"{first} - {second}", *_numbers(difference, at)]
            for (first, second), difference in self.differences.items()
        ]
        sections = [
            (["Leave one out", "error", "log density"], scores),
            (["Difference", "error", "s.e.", "log density", "s.e."], differences),
        ]
        return [table(header, rows) for header, rows in sections if rows]

    def _summary(self, at: tuple[int, ...]) -> str:
        names = fit_names(self)
        lines = [f"Noise s.d., {names['exact']}: {self.noise_std[at]:.6g}"]
        for name, post in self.models.items():
            if has_learnt_penalty(post):
                lines.append(f"Learnt penalty, {name}: {penalty_in_words(post, at)}")
            else:
                lines.append(f"Fixed penalty, {name}: {self._fixed_penalty(post)}")
        for key, divergence in self.kl.items():
            if key != "exact":
                lines.append(f"KL({names[key]} || {names['exact']}): {divergence[at]:.2g}")
        if self.confidence_set is None:
            lines.append("The anytime confidence set is still unbounded.")
        if self.discounted is not None:
            rows = self.discounted[at].nonzero()[:, 0].tolist()
            listed = ", ".join(map(str, rows[:_MOST_ROWS_PRINTED])) or "none"
            if len(rows) > _MOST_ROWS_PRINTED:
                listed += f" and {len(rows) - _MOST_ROWS_PRINTED} more"
            lines.append(f"Rows that student-t discounts, counted from 0: {listed}")
        return "\n".join(lines)

    def _fixed_penalty(self, posterior: Posterior) -> str:
        assert posterior.regularizer is not None
        weights = as_matrix(posterior.regularizer, len(self.names)).diagonal().tolist()
        if not any(weights):
            return "0"
        size = f"{'up to ' * (len(set(weights) - {0}) > 1)}{max(weights):.4g}"
        free = [name for name, weight in zip(self.names, weights, strict=True) if not weight]
        return f"{size}, on every column" + (f" but {', '.join(free)}" if free else "")


def fit_names(comparison: Comparison) -> dict[str, str]:
    """What the text and the figures call each of `posteriors`, by its key.

    A fit that was scored has its name in `scores`. Any other adds its method to that name.
    """
    keys = list(comparison.posteriors)
    gaussian = model_name(comparison.posteriors["exact"])
    names = {key: key if key.startswith(ROBUST) else f"{gaussian}, {key}" for key in keys}
    names["exact"] = gaussian
    if ROBUST in comparison.models:
        names[keys[-1]] = ROBUST
    return names


def named_fits(comparison: Comparison) -> dict[str, Posterior]:
    """Each fit once: those that the scores compare, and then those by other methods."""
    others = {name: comparison.posteriors[key] for key, name in fit_names(comparison).items()}
    return comparison.models | others


def model_name(posterior: Posterior) -> str:
    if posterior.df is not None:
        return ROBUST
    return EVIDENCE if has_learnt_penalty(posterior) else RIDGE


def describe(posterior: Posterior) -> str:
    """What a single fit assumes, for the title of its table."""
    kind = "learnt" if has_learnt_penalty(posterior) else "fixed"
    parts = [f"{kind} penalty {penalty_in_words(posterior)}"]
    if posterior.df is None:
        parts.append(f"noise s.d. {posterior.noise_std:.4g}")
    else:
        parts.append(f"robust to outliers, noise scale {posterior.noise_std:.4g}")
    if posterior.method != "exact":
        parts.append(f"by {posterior.method.upper()}")
    return ", ".join(parts)


def has_learnt_penalty(posterior: Posterior) -> bool:
    return "at_zero" in posterior.diagnostics


def penalty(posterior: Posterior, at: tuple[int, ...] = ()) -> float:
    """κ: the learnt one, which may be 0 or infinite, or the largest entry of a given W₀."""
    assert posterior.regularizer is not None
    if not has_learnt_penalty(posterior):
        return posterior.regularizer.max().item()
    if posterior.diagnostics["at_zero"][at]:
        return 0.0
    if posterior.diagnostics["at_infinity"][at]:
        return math.inf
    return posterior.regularizer[at].item()


def penalty_in_words(posterior: Posterior, at: tuple[int, ...] = ()) -> str:
    strength = penalty(posterior, at)
    return "unbounded" if strength == math.inf else f"{strength:.4g}"


def _numbers(values: tuple[Tensor, ...], at: tuple[int, ...]) -> list[float]:
    return [value[at].item() for value in values]
