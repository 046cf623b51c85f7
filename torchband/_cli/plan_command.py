"""`torchband plan`."""

from argparse import Namespace

from torchband.theory._planner import sample_size


def run(options: Namespace) -> None:
    rounds = sample_size(
        options.dim,
        options.epsilon,
        options.delta,
        noise_std=options.noise_std,
        norm_bound=options.norm_bound,
        regularizer=options.regularizer,
        noise=options.noise,
    )
    basis = "exact for Gaussian" if options.noise == "gaussian" else "proved for sub-Gaussian"
    print(f"{rounds} rounds of the orthogonal policy, in blocks of {options.dim}")
    print(
        f"The squared error then exceeds {options.epsilon:g} with probability at most "
        f"{options.delta:g}: {basis} noise, with |theta| up to {options.norm_bound:g}."
    )
