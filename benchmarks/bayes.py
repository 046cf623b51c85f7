"""Study and time the Bayesian fits. docs/bayes.md holds the output."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import describe_machine, medians, report
from sklearn.datasets import load_diabetes
from sklearn.linear_model import BayesianRidge

import torchband as tb

Row = list[object]
ROBUST = {"likelihood": "student-t", "progress": False}


class Normals:
    """Seeded, in float64."""

    def __init__(self, device: str) -> None:
        self.generator = torch.Generator().manual_seed(0)
        self.device = device

    def __call__(self, *shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64).to(self.device)


def study(device: str) -> None:
    """Every fit sees the same tables. σ is 1, and no fit is told so."""
    tables = 500
    size = 60
    dim = 10
    right_penalty = 4.0
    normals = Normals(device)
    features = normals(tables, size, dim) + normals(tables, size, 1)  # correlations of 0.5
    x = torch.cat([features, torch.ones_like(features[..., :1])], -1)
    theta = normals(tables, dim) / right_penalty**0.5
    clean = 3 + (features @ theta.unsqueeze(-1)).squeeze(-1) + normals(tables, size)
    spoilt = clean.clone()
    spoilt[:, : size // 20] += 20 * normals(tables, size // 20).sign()
    cases = {
        "clean": (clean, right_penalty),
        "5% outliers": (spoilt, right_penalty),
        "κ 100 times too large": (clean, 100 * right_penalty),
    }

    def rows() -> Iterator[Row]:
        for case, (y, penalty) in cases.items():
            fit = partial(tb.bayes.fit, x, y, unpenalized=[dim])
            fits = {
                "ridge": partial(fit, penalty),
                "learnt penalty": partial(fit, "evidence"),
                "robust": partial(fit, penalty, method="svi", **ROBUST),
                "robust, learnt penalty": partial(fit, "evidence", method="svi", **ROBUST),
            }
            for name, work in fits.items():
                with warnings.catch_warnings(
                    action="ignore", category=tb.bayes.ConvergenceWarning
                ):  # they are counted below
                    yield [case, name, *accuracy(work(), theta)]

    header = ["Data", "Fit", "Error", "Coverage", "Interval width", "Tables with a warning"]
    report(f"{tables} tables of {size} rows", header, rows())


def accuracy(post: tb.bayes.Posterior, theta: torch.Tensor) -> Row:
    """Of the penalised coefficients, which come first."""
    dim = theta.shape[-1]
    low, high = (end[:, :dim] for end in post.interval(0.95))
    error = (post.mean[:, :dim] - theta).square().mean().sqrt()
    coverage = ((low < theta) & (theta < high)).double().mean()
    fine = torch.ones_like(theta[:, 0], dtype=torch.bool)
    warned = ~post.diagnostics.get("converged", fine)
    for limit in "at_zero", "at_infinity":
        warned |= post.diagnostics.get(limit, ~fine)
    figures = [f"{value:.3f}" for value in (error, coverage, (high - low).mean())]
    return [*figures, int(warned.sum())]


def evidence(device: str) -> None:
    normals = Normals("cpu")
    large = normals(100_000, 50)
    tables = {
        "diabetes, 442 × 10": load_diabetes(return_X_y=True),
        "10⁵ × 50": (large.numpy(), (large @ normals(50) + normals(100_000)).numpy()),
    }

    def ours(x: np.ndarray, y: np.ndarray) -> tb.bayes.Posterior:
        columns = torch.as_tensor(np.column_stack([x, np.ones(len(y))]), device=device)
        return tb.bayes.fit(columns, y, "evidence")

    def rows() -> Iterator[Row]:
        for name, (x, y) in tables.items():
            post = ours(x, y)
            peer = BayesianRidge().fit(x, y)
            penalty_gap = abs(post.regularizer.item() * peer.alpha_ / peer.lambda_ - 1)
            offset = post.mean[:-1].cpu().numpy() - peer.coef_
            mean_gap = np.linalg.norm(offset) / np.linalg.norm(peer.coef_)
            works = {"ours": partial(ours, x, y), "peer": partial(BayesianRidge().fit, x, y)}
            own, theirs = medians(works, 7).values()
            yield [name, own, theirs, own / theirs, f"{penalty_gap:.1e}", f"{mean_gap:.1e}"]

    header = ["Table", "Seconds", "`BayesianRidge`", "Ratio", "Gap in κ", "Gap in θ"]
    report("The learnt penalty", header, rows())


def robust(device: str) -> None:
    normals = Normals(device)
    x = normals(1000, 10) + normals(1000, 1)
    y = x @ normals(10) + normals(1000)
    y[:50] += 20

    def rows() -> Iterator[Row]:
        for noise_std in 1.0, None:
            fit = partial(tb.bayes.fit, x, y, noise_std=noise_std, **ROBUST)
            svi, svi_seconds = timed(partial(fit, method="svi"), repeats=3)
            nuts, nuts_seconds = timed(partial(fit, method="nuts"), repeats=1)
            gap = ((svi.mean - nuts.mean) / nuts.stddev).abs().max().item()
            yield ["known" if noise_std else "unknown", svi_seconds, nuts_seconds, gap]

    header = ["σ", "SVI, s", "NUTS, s", "Largest gap in the means, in s.d."]
    report("Student-t noise, 1,000 × 10", header, rows())


def gaussian(device: str) -> None:
    normals = Normals(device)

    def rows() -> Iterator[Row]:
        for dim in 5, 10:
            x = 0.3 * normals(1000, 100, dim) + normals(1000, 100, 1)  # correlations of 0.92
            y = (x @ normals(1000, dim, 1)).squeeze(-1) + normals(1000, 100)
            fits = [((x[0], y[0]), "svi", 9), ((x, y), "svi", 3), ((x[0], y[0]), "nuts", 1)]
            for noise_std in 1.0, None:
                fit = partial(tb.bayes.fit, noise_std=noise_std, progress=False)
                row: Row = [dim, "known" if noise_std else "unknown"]
                for data, method, repeats in fits:
                    post, taken = timed(partial(fit, *data, method=method), repeats)
                    row += [taken, f"{post.kl(fit(*data)).mean():.2g}"]
                yield row

    header = ["d", "σ", "SVI, s", "KL", "SVI on 1,000, s", "Mean KL", "NUTS, s", "KL"]
    report("Gaussian noise, 100 rows", header, rows())


def figure(device: str) -> None:
    diabetes = load_diabetes(as_frame=True)
    top, _, _ = tb.plot.regularizer_path(diabetes.data.assign(intercept=1), diabetes.target)
    top.figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "path.png", dpi=110)


def timed(fit: Callable[[], tb.bayes.Posterior], repeats: int) -> tuple[tb.bayes.Posterior, float]:
    results = []
    taken = medians({"fit": lambda: results.append(fit())}, repeats)["fit"]
    return results[-1], taken


SECTIONS = {section.__name__: section for section in (study, evidence, robust, gaussian, figure)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--device", default="cpu", help="such as cuda")
    chosen = parser.parse_args()
    describe_machine()
    for name in chosen.only:
        SECTIONS[name](chosen.device)
