"""Workbooks as people keep them. Each is compared with a plain CSV file of the same rows."""

import zipfile

import openpyxl
import pytest
from cli_fixture import torchband as torchband
from workbooks import FORMATS, Percent, save

from torchband._cli.tables import workbook

NEXT = "next {} --target y --epsilon 0.1 --terms linear"
COMPARE = "compare {} --target y --json"
HEADER = ["tin", "heat", "y"]
RESULTS = [5.5, 5, 6.25, 6, 7, 7.25, 8.5, 8]
ROWS = [[["glass", "steel"][i // 4], [160, 180][i // 2 % 2], y] for i, y in enumerate(RESULTS)]


def as_csv(rows):
    return "".join(",".join("" if c is None else str(c) for c in row) + "\n" for row in rows)


@pytest.fixture(params=FORMATS)
def run(request, torchband, tmp_path):
    def run(command, rows, **features):
        save(tmp_path / f"b.{request.param}", rows, **features)
        return torchband(command.format(f"b.{request.param}"))

    return run


@pytest.fixture
def plain(torchband):
    def plain(command, rows):
        status, out, err = torchband(command.format("l.csv"), l=as_csv(rows))
        assert status == 0, err
        return out

    return plain


def test_merged_factors_are_filled_down(run, plain):
    rows = [[None if i % 4 else t, None if i % 2 else h, y] for i, (t, h, y) in enumerate(ROWS)]
    merged = [(1, 4, 0, 0), (5, 20, 0, 0), *((top, top + 1, 1, 1) for top in (1, 3, 5, 7))]
    assert run(NEXT, [HEADER, *rows], merged=merged) == (0, plain(NEXT, [HEADER, *ROWS]), "")


def test_a_merged_title_and_a_header_of_two_lines(run, plain):
    top = [["Bakes", None, None], ["Settings", None, "y"], ["tin", "heat", None]]
    merged = [(0, 0, 0, 2), (1, 1, 0, 1), (1, 2, 2, 2)]
    assert run(COMPARE, [*top, *ROWS], merged=merged)[1] == plain(COMPARE, [HEADER, *ROWS])


def test_a_level_merged_across_factors_is_filled_across(run, plain):
    rows = [["acid", "salt", "y"], *(["a", "b", y] for y in (1, 2, 3))]
    found = run(COMPARE, [*rows, ["no", None, 9]], merged=[(4, 4, 0, 1)])[1]
    assert found == plain(COMPARE, [*rows, ["no", "no", 9]])


def test_a_merged_result_makes_no_replicates(run):
    status, _, err = run(NEXT, [HEADER, *ROWS, ["steel", 180, None]], merged=[(8, 9, 2, 2)])
    assert status == 1
    assert "line 10, column 'y' is part of a merged cell" in err


@pytest.mark.parametrize("tins", [["glass", "steel"], ["a b c d", "e f g h"]])
def test_merged_cells_that_were_saved_as_csv_are_refused(torchband, tins):
    rows = [[None if i % 4 else tins[i // 4], heat, y] for i, (_, heat, y) in enumerate(ROWS)]
    status, _, err = torchband(NEXT.format("l.csv"), l=as_csv([HEADER, *rows]))
    assert status == 1
    assert "line 3, column 'tin': '' is empty; if that means the same as above" in err


@pytest.mark.parametrize("flags", ["", "--decimal comma"])
def test_a_typed_number_is_never_read_again_as_text(run, plain, flags):
    rows = [["x", "y"], [1.001, 1.234], [2, 2.345], [3, 2.125]]
    assert run(f"{COMPARE} {flags}", [*rows, [4, "1,25"]])[1] == plain(COMPARE, [*rows, [4, 1.25]])


@pytest.mark.parametrize("flags", ["", "--categorical dose"])
def test_a_formulas_rounding_makes_no_new_level(run, plain, flags):
    def rows(third):
        return [["dose", "y"], [0.1, 1], [0.1, 1.5], [0.3, 4], [third, 5], [third, 4.5]]

    assert run(f"{NEXT} {flags}", rows(0.1 + 0.2))[1] == plain(f"{NEXT} {flags}", rows(0.3))


@pytest.mark.parametrize(
    ("epsilon", "said"),
    [
        (2, "exceeds the range of the results, 0.1 to 0.9"),
        (0.5, "50 percentage points"),
        (0.02, ""),
    ],
)
def test_percent_cells(run, epsilon, said):
    rows = [["tin", "y"], *(["ab"[i % 2], Percent(i / 10)] for i in range(1, 10))]
    err = run(f"{NEXT} --epsilon {epsilon}", rows)[2]
    assert said in err and "50% holds 0.5" in err if said else err == ""


@pytest.mark.parametrize(
    ("row", "column"),
    [(["#REF!"] * 3, "heat"), (["#REF!", 160, 2], "tin"), (["glass", 160, "#REF!"], "y")],
)
def test_an_error_cell_is_an_error(run, torchband, row, column):
    rows = [HEADER, *ROWS, row]
    for status, _, err in run(NEXT, rows), torchband(NEXT.format("l.csv"), l=as_csv(rows)):
        assert status == 1
        assert f"line 10, column {column!r}: '#REF!' is a spreadsheet's error" in err


@pytest.mark.parametrize("run", ["xlsx", "ods"], indirect=True)
@pytest.mark.parametrize("row", [["glass", 160, "=1+1"], ["=A2", 160, 2]])
def test_a_formula_with_no_stored_value_is_an_error(run, row):
    status, _, err = run(NEXT, [HEADER, *ROWS, row])
    assert (status, "line 10" in err, "no stored value" in err) == (1, True, True)


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))


@pytest.mark.parametrize(
    ("stored", "is_calculated", "said"),
    [
        (b'"C10"><f>1</f><v>0</v>', False, "no stored value"),
        (b'"C10"><f>1</f><v>0</v>', True, "Rows so far: 9"),
        (b'"C10" t="str"><f>1</f><v></v>', True, "line 10: taken as pending"),
    ],
)
def test_a_formulas_stored_value(torchband, tmp_path, stored, is_calculated, said):
    save(tmp_path / "b.xlsx", [HEADER, *ROWS, ["glass", 160, 99]])
    rewrite(tmp_path / "b.xlsx", b'"C10" t="n"><v>99</v>', stored)
    if is_calculated:
        rewrite(tmp_path / "b.xlsx", b'fullCalcOnLoad="1"', b"")
    assert said in "".join(torchband(NEXT.format("b.xlsx"))[1:])


def test_hidden_rows_and_columns_are_read_with_a_note(run, plain):
    _, out, err = run(NEXT, [HEADER, *ROWS], hidden_rows=[2, 6, 7, 8, 30], hidden_columns=[1])
    assert out == plain(NEXT, [HEADER, *ROWS])
    assert "lines 3, 7 to 9: hidden" in err
    assert "column 'heat' is hidden" in err


def test_a_space_in_a_far_corner_costs_nothing(torchband, plain, tmp_path):
    book = openpyxl.Workbook()
    for row in HEADER, *ROWS:
        book.active.append(row)
    book.active["XFD1048576"] = " "
    book.save(tmp_path / "b.xlsx")
    assert torchband(NEXT.format("b.xlsx"))[1] == plain(NEXT, [HEADER, *ROWS])
    book.active["XFD1048576"] = "x"
    book.save(tmp_path / "b.xlsx")
    assert "line 1048576, column 16384: 'x' has no name" in torchband(NEXT.format("b.xlsx"))[2]


def test_workbooks_past_the_limits_are_refused(torchband, tmp_path, monkeypatch):
    save(tmp_path / "b.ods", [HEADER, *ROWS])
    repeated = b'<table:table-row table:number-rows-repeated="99999999" '
    rewrite(tmp_path / "b.ods", b"<table:table-row ", repeated)
    assert "over 20,000,000 cells" in torchband(NEXT.format("b.ods"))[2]
    monkeypatch.setattr(workbook, "MOST_UNPACKED_BYTES", 100)
    assert "unpacks to more than" in torchband(NEXT.format("b.ods"))[2]


def test_a_workbook_with_broken_styles_gives_its_values(torchband, plain, tmp_path):
    save(tmp_path / "b.xlsx", [HEADER, *ROWS])
    rewrite(tmp_path / "b.xlsx", b'patternType="gray125"', b'patternType="plaid"')
    _, out, err = torchband(NEXT.format("b.xlsx"))
    assert out == plain(NEXT, [HEADER, *ROWS])
    assert "only its values could be read" in err
