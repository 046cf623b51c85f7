"""The reader's handling of missing cells, further files, and tables past its limits."""

import io

import numpy as np
import pandas as pd
import pytest
from cli_fixture import torchband as torchband

from torchband._cli.main import build_parser
from torchband._cli.tables.candidates import read_settings
from torchband._cli.tables.log_rows import read_data

ROWS = "glass,yes,1.5,2\n\nsteel,no,NA,3\nNA,no,2,4\nsteel,no,2.5,\nsteel,no,3,5\n"


def options_for(path, text):
    path.write_text(text, encoding="utf-8")
    return build_parser().parse_args(["compare", str(path), "--target", "y"])


@pytest.mark.parametrize("copies", [1, 400])
def test_dropping_rows_agrees_with_pandas(tmp_path, copies):
    text = "tin,fan,x,y\n" + ROWS * copies
    data = read_data(options_for(tmp_path / "d.csv", text), drop_missing=True)
    expected = pd.read_csv(io.StringIO(text)).dropna()
    assert data.settings.assign(y=data.y).to_dict("index") == expected.to_dict("index")
    assert data.dropped == [6 * copy + line for copy in range(copies) for line in (4, 5, 6)]


def test_rows_to_predict_are_spelt_as_the_data_are(tmp_path):
    options = options_for(tmp_path / "d.csv", "tin,fan,x,y\n" + ROWS)
    like = read_data(options, drop_missing=True).settings
    path = tmp_path / "p.csv"
    path.write_text("X;note;FAN;tin\n7,5;;TRUE;Steel\n")
    found = read_settings(str(path), like, options)
    assert found.to_dict("records") == [{"tin": "steel", "fan": "yes", "x": 7.5}]
    path.write_text("x,fan,tin\n1,no,clay\n")
    with pytest.raises(ValueError, match="line 2, column 'tin': 'clay' is none of the data's"):
        read_settings(str(path), like, options)


@pytest.mark.parametrize(
    "command", ["compare l.csv", "next l.csv --epsilon 1", "next l.csv --epsilon 1 --stop estimate"]
)
def test_a_very_wide_table_is_refused_unless_columns_are_chosen(torchband, command):
    values = np.random.default_rng(0).integers(3, size=(6, 2002))
    log = pd.DataFrame(values).add_prefix("v").rename(columns={"v0": "y"}).to_csv(index=False)
    assert "2,000 columns of factors, got 2,001" in torchband(f"{command} --target y", l=log)[2]
    assert torchband(f"{command} --target y --features v1 v2001")[0] == 0
