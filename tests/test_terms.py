"""The coding of factors and terms, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import ols

from torchband.bayes._coding import Coding


def coded(frame, terms, intercept=True):
    """The coding, and the columns in the frame's own units, with the intercept's last."""
    coding, x = Coding.of(frame, terms, "y", intercept, standardize=False)
    return coding, x.numpy()


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "tin": random.choice(["steel", "glass", "clay"], 80),
            "fan": random.choice([True, False], 80),
            "heat": random.choice([150, 175, 200], 80),
            "dose": random.uniform(1, 2, 80),
        }
    )


@pytest.mark.parametrize(
    ("terms", "reference"),
    [
        ("linear", "tin + fan + heat + dose"),
        ("interactions", "(tin + fan + heat + dose)**2"),
        ("quadratic", "(tin + fan + heat + dose)**2 + I(heat**2) + I(dose**2)"),
        ("y ~ tin * fan + np.log(dose)", "tin * fan + np.log(dose)"),
        ("C(heat) + tin/dose + I(dose^2)", "C(heat) + tin/dose + I(dose**2)"),
        ("0 + TIN + sqrt(`heat`)", "0 + tin + np.sqrt(heat)"),
        ("log2(dose) + log10(heat) + exp(dose)", "np.log2(dose) + np.log10(heat) + np.exp(dose)"),
        ("center(heat) * scale(dose)", "center(heat) * scale(dose, ddof=1)"),
        (". - fan", "tin + heat + dose"),
    ],
)
def test_coefficients_equal_statsmodels(frame, terms, reference):
    y = np.random.default_rng(1).normal(size=len(frame))
    _, x = coded(frame, terms)
    expected = ols(f"y ~ {reference}", frame.assign(y=y)).fit().params
    assert sorted(np.linalg.lstsq(x, y)[0]) == pytest.approx(sorted(expected), rel=1e-5)


@pytest.mark.parametrize("terms", ["interactions", "x1 * oven (°C)", "x1 * `oven (°C)`"])
def test_names_and_levels_stay_as_they_are(terms):
    frame = pd.DataFrame({"x1": ["c0[1]", "NA", "NA"], "oven (°C)": [1, 2, 3]})
    coding, x = coded(frame, terms)
    assert coding.names == ("x1[NA]", "oven (°C)", "x1[NA]:oven (°C)", "intercept")
    assert x[:, :-1].tolist() == [[0, 1, 0], [1, 2, 2], [1, 3, 3]]
    assert coding.baselines == {"x1": "c0[1]"}


@pytest.mark.parametrize("terms", ["linear", "tin + fan"])
def test_without_an_intercept_the_first_category_has_all_its_levels(frame, terms):
    coding, _ = coded(frame[["tin", "fan"]], terms, intercept=False)
    assert coding.names == ("tin[clay]", "tin[glass]", "tin[steel]", "fan[True]")
    assert coding.baselines == {"fan": False}


def test_a_name_that_reads_as_code_is_only_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "open('ran', 'w')"
    _, x = coded(pd.DataFrame({name: [1.0, 4.0]}), f"sqrt(`{name}`)")
    assert x[:, :-1].tolist() == [[1], [2]]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("quadratc", "got 'quadratc'"),
        ("dose + open('ran', 'w')", 'got "open'),
        ("I(dose.sum())", "got 'sum"),
        ("{dose}", "got '{dose}'"),
        ("dose(heat)", "must be a formula"),
        ("dose +", "must be a formula"),
        ("", "must be a formula"),
        ("heat ~ dose", "only have 'y' before"),
        ("I(dose * 9**9**9)", "a number up to 9"),
        ("((tin + fan + heat)**9)**9", "at most 100,000 products"),
        ("log(heat - 150)", r"log\(heat - 150\) is not finite at .*'heat': 150"),
        ("log(tin)", r"cannot be used.*log\(tin\)"),
    ],
)
def test_bad_formulas_are_refused(frame, terms, message):
    with pytest.raises(ValueError, match=message):
        coded(frame, terms)


@pytest.mark.parametrize("terms", ["interactions", "a * b"])
def test_too_many_columns_are_refused(terms):
    names = [f"n{index}" for index in range(1000)]
    with pytest.raises(ValueError, match="columns for 1,000 rows"):
        coded(pd.DataFrame({"a": names, "b": names}), terms)
