"""From `next --write` through a spreadsheet and back, and text as people type it."""

import csv

import openpyxl
import pandas as pd
import pytest
from cli_fixture import report as report
from cli_fixture import torchband as torchband

NEXT = "next l.csv --target y --epsilon 0.5"
LOG = "tin,heat,y\n" + "glass,160,5.5\nsteel,160,7\nglass,180,6.25\nsteel,180,8.5\n"
AWKWARD = ["007", "1-2", "a;=1+1", "=A1", 'say "hi", then', "鉄 <&>", "TRUE"]


def arms_file(levels):
    frame = pd.DataFrame({"code": levels, "dose": 0.1 + 0.7})
    return frame.to_csv(index=False)


@pytest.mark.parametrize("name", ["w.xlsx", "W.XLSX", "w.ods", "w.csv", "w.tsv"])
def test_every_level_comes_back_as_it_went(report, torchband, tmp_path, name):
    flags = "--target y --epsilon 1 --arms a.csv --features code dose"
    files = {"l": "code,dose,y\n", "a": arms_file(AWKWARD)}
    asked = [
        e["values"]
        for e in report(f"next l.csv {flags} --count 14 --write {name}", **files)["next"]
    ]
    assert {values["code"] for values in asked} == set(AWKWARD)
    path = tmp_path / name
    if path.suffix.lower() in (".xlsx", ".ods"):
        written = pd.read_excel(path, engine="calamine", dtype=object)
        assert written[["code", "dose"]].to_dict("records") == asked
        assert written["y"].isna().all()
    else:
        delimiter = "\t" if name == "w.tsv" else ","
        lines = path.read_text("utf-8-sig").splitlines()
        rows = list(csv.reader(lines[1:], delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC))
        assert [[code.lstrip("'"), dose] for code, dose, _ in rows] == [
            [*v.values()] for v in asked
        ]
    status, _, err = torchband(f"next {name} {flags}")
    assert (status, "lines 2 to 15: taken as pending" in err) == (0, True)


def test_a_workbook_can_be_filled_in_and_read_as_the_log(report, tmp_path):
    report(f"{NEXT} --factor tin=glass,=A1 --count 6 --write w.xlsx", l="tin,y\n")
    book = openpyxl.load_workbook(tmp_path / "w.xlsx")
    for number, (tin, result) in enumerate(book.active["A2:B6"]):
        assert (tin.data_type, tin.number_format) == ("s", "@")
        result.value = 10 * (tin.value == "=A1") + number / 100
    book.save(tmp_path / "w.xlsx")
    found = report(NEXT.replace("l.csv", "w.xlsx"))
    assert (found["rows"], found["leader"]["values"]) == (5, {"tin": "=A1"})


@pytest.mark.parametrize("copies", [1, 300])
def test_the_written_file_can_be_appended_whole(report, torchband, tmp_path, copies):
    log = "tin,heat,y\n" + "a,1,5\nb,1,7\na,2,7\nb,2,5\n" * (copies + 1)
    before = report(f"{NEXT} --epsilon 0 --noise-std 1 --count 3 --write w.csv", l=log)
    assert len(before["next"]) == 3
    log = log.encode() + (tmp_path / "w.csv").read_bytes()
    after = report(f"{NEXT} --epsilon 0 --noise-std 1", l=log)
    assert after["rows"] == before["rows"]
    assert after["leader"]["mean"] == pytest.approx(before["leader"]["mean"])
    assert f"lines {4 * copies + 7} to {4 * copies + 9}: taken as pending" in torchband(NEXT)[2]


@pytest.mark.parametrize(
    ("name", "message"), [("w.xls", "name a .xlsx"), ("no/w.csv", "a folder that exists")]
)
def test_a_file_that_cannot_be_written_is_refused_first(torchband, name, message):
    assert message in torchband(f"{NEXT} --write {name}")[2]


def test_a_csv_file_says_which_levels_a_spreadsheet_may_convert(torchband):
    err = torchband(f"{NEXT} --write w.csv --count 2", l="tin,y\n1-2,\n3-4,\n")[2]
    assert "into a number or a date" in err


def test_pending_rows_are_not_suggested_again(report):
    command = f"{NEXT} --factor tin=a,b,c,d,e,f --count 3"
    suggested = report(command, l="tin,y\na,\nc,\nd,\n")["next"]
    assert {entry["values"]["tin"] for entry in suggested} == {"b", "e", "f"}


@pytest.mark.parametrize(
    ("log", "rows"),
    [
        ("tin,y\na,yes\nb,no\n" + "a,\nb, \n" * 3, 2),
        ("tin,y,trials\na,3,10\nb,5,10\na,,\nb,,10\n", 20),
        ("run,tin,y\n1,a,3\n2,b,5\n3,b,\n" + "".join(f"{n},,\n" for n in range(4, 20)), 2),
    ],
)
def test_pending_rows_change_no_columns_meaning(report, log, rows):
    found = report(NEXT, l=log)
    assert (found["rows"], found["leader"]["values"]) == (
        rows,
        {"tin": "a" if "yes" in log else "b"},
    )


def test_the_rules_on_vectors_wait_for_pending_rows_too(report):
    assert report(f"{NEXT} --stop estimate", l="a,b,y\n1,0,2\n0,1,\n")["rows"] == 1


@pytest.mark.parametrize("last", ["C,0,0", "C,,", "C,,0"])
@pytest.mark.parametrize("flags", ["", "--stop model-free", "--terms linear"])
def test_a_candidate_with_no_trials_yet_is_measured(report, last, flags):
    log = f"page,y,trials\nA,200,2000\nB,300,2000\n{last}\n"
    found = report(f"{NEXT} --epsilon 0.02 {flags}", l=log)
    assert (found["done"], found["next"]) == (False, [{"values": {"page": "C"}}])


@pytest.mark.parametrize("flags", ["", "--arms a.csv"])
def test_levels_that_differ_by_rounding_are_one(report, torchband, flags):
    arms = f"x,tin\n0.1,a\n0.3,a\n{0.1 + 0.2},b\n0.5,a\n"
    log = (
        "x,tin,y\n" + f"0.1,a,1\n0.3,a,2\n{0.1 + 0.2},b,9\n0.3,b,9\n0.5,a,1\n0.1,b,2\n0.5,b,1\n" * 4
    )
    answer = report(f"{NEXT} --noise-std 0.1 {flags}", l=log, a=arms)["answer"]
    assert answer["values"] == {"x": 0.3, "tin": "b"}
    assert f"Candidates: {4 if flags else 6}." in torchband(f"{NEXT} {flags}")[1]


@pytest.mark.parametrize(
    ("log", "flags", "is_noted"),
    [
        (LOG, "--epsilon 3.1", True),
        (LOG, "--epsilon 2.9", False),
        ("tin,y,trials\na,0,9\nb,0,9\n", "--epsilon 2", True),
        ("tin,y,trials\na,0,9\nb,0,9\n", "--epsilon 0.1", False),
        ("a,y\n1,0.5\n1,0.6\n", "--epsilon 2 --stop best-action", True),
        ("a,y\n1,0.5\n1,0.6\n", "--epsilon 2 --stop estimate", False),
    ],
)
def test_an_epsilon_wider_than_the_results_gets_a_note(torchband, log, flags, is_noted):
    assert ("exceeds the range" in torchband(f"{NEXT} {flags}", l=log)[2]) == is_noted


@pytest.mark.parametrize(
    "typed",
    ["－２９．２５", "-２９.25", "\u201329.25", "\u200e\u221229.25\u200e", "－２．９２５Ｅ＋１"],
)
def test_numbers_as_other_keyboards_type_them(report, typed):
    command = "compare l.csv --target y"
    assert report(command, l=f"{LOG}glass,１８０,{typed}") == report(
        command, l=f"{LOG}glass,180,-29.25"
    )


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (LOG + "glass,180,2²", "'2²' is not a finite number"),
        (LOG.replace("\n", "\n-,°C,%\n", 1), "if this row holds units"),
        (LOG + "glass,180,55%", "remove the percent signs"),
        (LOG + "gl\0ass,180,2", "line 6 holds a NUL"),
    ],
)
def test_what_is_no_number_is_not_made_one(torchband, log, message):
    assert message in torchband(NEXT, l=log)[2]


@pytest.mark.parametrize("command", [f"{NEXT} --count 4", "compare l.csv --target y"])
@pytest.mark.parametrize("flags", ["", "--json", "--terms nothing", "--features nothing"])
def test_control_characters_never_reach_the_terminal(torchband, command, flags):
    log = (
        LOG.replace("steel", "st\x1b[2J\b\u202eeel\x9b").replace("heat", "he\x07at") + "glass,160,5"
    )
    _, out, err = torchband(f"{command} {flags}", l=f"\x1b]0;title\x07\n{log}")
    assert (out + err).replace("\n", "").isprintable()
    assert r"he\x07at" in out + err


@pytest.mark.parametrize("width", [80, 120])
def test_long_names_fit_the_terminal(report, torchband, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    first, second = "C1=CC=C(N=CC=C2)" * 4, "P(C1=CC=CC=C1)" * 4
    levels = [first, second]
    log = "a,b,c,y\n" + "".join(
        f"{levels[i % 2]},{levels[i // 2 % 2]},{levels[i // 4]},{i * i % 5}\n" for i in range(8)
    )
    _, *tables, suggestions = torchband(NEXT, l=log)[1].split("\n\n")
    assert max(map(len, "\n".join([*tables, suggestions]).splitlines())) <= width
    for name, level in report(NEXT)["next"][0]["values"].items():
        assert level in levels
        assert f"{name} = {level}" in suggestions
