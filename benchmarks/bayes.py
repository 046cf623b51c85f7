"""Time the Bayesian fits. docs/bayes.md holds the output."""

import argparse
from collections.abc import Iterator
from functools import partial

import torch
from common import describe_machine, medians, report

import torchband as tb

Row = list[object]


def gaussian(device: str) -> None:
    generator = torch.Generator().manual_seed(0)

    def normals(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(device)

    def rows() -> Iterator[Row]:
        for dim in 5, 10:
            x = 0.3 * normals(1000, 100, dim) + normals(1000, 100, 1)  # correlations of 0.92
            y = (x @ normals(1000, dim, 1)).squeeze(-1) + normals(1000, 100)
            for noise_std in 1.0, None:
                fit, row = partial(tb.bayes.fit, noise_std=noise_std, progress=False), []
                for data, method, repeats in (
                    ((x[0], y[0]), "svi", 9),
                    ((x, y), "svi", 5),
                    ((x[0], y[0]), "nuts", 1),
                ):
                    work = partial(fit, *data, method=method)
                    divergence = work().kl(fit(*data)).mean().item()
                    row += [medians({"": work}, repeats)[""], f"{divergence:.2g}"]
                yield [dim, "known" if noise_std else "unknown", *row, row[2] / row[0]]

    header = [
        "d",
        "σ",
        "SVI, s",
        "KL",
        "SVI on 1,000, s",
        "Mean KL",
        "NUTS, s",
        "KL",
        "Batch / one",
    ]
    report("Bayesian fits, 100 rows", header, rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="such as cuda")
    describe_machine()
    gaussian(parser.parse_args().device)
