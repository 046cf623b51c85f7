"""Formulas that cannot work, or that do not mean what they seem to."""

import re

import numpy as np
import pandas as pd
import pytest
from cli_fixture import torchband as torchband

import torchband as tb

LEVELS = {"x": [1, 2, 3, 4], "z": [1, 2], "dose": ["low", "mid", "high"]}
LOG = "x,y\n" + "".join(f"{x},{(x - 3) ** 2 + x % 2 / 10}\n" for x in range(7))


def study(terms, candidates=LEVELS):
    return tb.Study(candidates, "y", epsilon=1, terms=terms)


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("x + x^2", "I(x^2)"),
        ("x*x", "I(x^2)"),
        ("z + x:x", "I(x^2)"),
        ("x * (z + x)", "I(x^2)"),
        ("dose:x**3", "I(x^3)"),
        ("log(x)^2", "I(log(x)^2)"),
        ("x/z", "I(x/z)"),
        ("x - z", "I(x - z)"),
        ("poly(x, 4)", "past degree 3"),
    ],
)
def test_arithmetic_that_vanishes_gets_a_warning(terms, remedy):
    with pytest.warns(UserWarning, match=re.escape(remedy)):
        study(terms)


@pytest.mark.parametrize(
    "terms", ["(x + z)^2", "x + I(x^2) + I(x*x*z)", "dose/x", "x*z - z", "poly(x, 3) * dose"]
)
def test_sound_formulas_get_no_warning(terms, recwarn):
    study(terms)
    assert not recwarn.list


@pytest.mark.parametrize("command", ["next l.csv --epsilon 1", "compare l.csv"])
def test_the_commands_point_out_a_vanished_square(torchband, command):
    status, _, err = torchband(f"{command} --target y --terms 'x + x^2'", l=LOG)
    assert (status, err.count("I(x^2)")) == (0, 1)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("poly(dose, 1)", "dose is a category"),
        ("x + scale(dose)", "dose is a category"),
        ("I(center(dose) * x)", "dose is a category"),
        ("poly(C(x), 2)", "x is a category"),
        ("I(x:z)", "colon inside its brackets"),
        ("log(1 + x:z)", "colon inside its brackets"),
        ("x + log(2)", "holds no factor"),
        ("poly(x, 0)", "whole number from 1"),
        ("poly(x, 1.5)", "whole number from 1"),
        pytest.param(f"I({'+'.join('x' * 3000)})", "too long a formula", id="long"),
    ],
)
def test_formulas_that_cannot_work_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        study(terms)


@pytest.mark.parametrize(
    ("factors", "terms", "count"),
    [
        (2500, "linear", "2,50"),
        (100, "quadratic", "5,15"),
        (4, "poly(v0, 9) * poly(v1, 9) * poly(v2, 9) * poly(v3, 9)", "10,000"),
    ],
)
def test_too_many_columns_are_refused_when_the_study_is_made(factors, terms, count):
    candidates = pd.DataFrame(np.random.default_rng(0).normal(size=(12, factors))).add_prefix("v")
    with pytest.raises(ValueError, match=f"2,000 .*got {count}"):
        study(terms, candidates)
