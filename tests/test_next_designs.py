"""`torchband next` with an ideal, items and blocks. It must say what a `Study` says."""

import numpy as np
import pandas as pd
import pytest
from cli_fixture import report as report
from cli_fixture import torchband as torchband

import torchband as tb

NEXT = "next l.csv --target y --epsilon 0.5"
STATISTICS = ["mean", "low", "high", "chance_best"]


@pytest.fixture
def log():
    random = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product(
        [range(6), ["a", "b"], [1, 2, 4]], names=["day", "tin", "heat"]
    )
    rows = rows.to_frame(index=False)
    mean = rows["day"] + 0.3 * (rows["tin"] == "b") - 0.3 * (rows["heat"] - 2) ** 2
    return rows.assign(y=(mean + random.normal(0, 0.5, len(rows))).round(2))


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--features tin heat", {}),
        (
            "--features tin heat --seed 3 --ideal 1 --minimize",
            {"seed": 3, "ideal": 1, "minimize": True},
        ),
        ("--block day", {"block": "day"}),
        ("--item day", {"items": {"day": range(6)}}),
        ("--item day --items i.csv", {"items": {"day": range(20)}}),
    ],
)
def test_the_command_ranks_as_a_study_does(report, log, flags, arguments):
    items = "Day\n" + "\n".join(map(str, range(19, -1, -1)))
    found = report(f"{NEXT} {flags}", l=log.to_csv(index=False), i=items)
    study = tb.Study({"tin": ["a", "b"], "heat": [1, 2, 4]}, "y", epsilon=0.5, **arguments)
    study.tell(log)
    assert (found["done"], found["leader"]["values"]) == (study.done, study.best)
    expected = [study.accuracy, *study.ranking()[STATISTICS].iloc[0]]
    numbers = [found["accuracy"], *(found["leader"][name] for name in STATISTICS)]
    assert numbers == pytest.approx([value if np.isfinite(value) else None for value in expected])


def test_json_gives_the_shortfall_apart_from_what_is_still_needed(report):
    found = report(
        NEXT, l="tin,y\n" + "a,1\na,1.1\nb,9\nb,9.1\nc,2\nc,2.1\n" + "a,1.2\nc,1.9\n" * 4
    )
    assert (found["done"], found["pending"]) == (False, 0)
    assert found["shortfall"] <= 0.5 < found["accuracy"]
    assert "leader" in found["needs"]


@pytest.mark.parametrize("flags", ["", "--stop model-free --bounds -9 9"])
def test_items_are_asked_for_as_one_study_would_over_many_calls(report, flags):
    random = np.random.default_rng(0)
    scores = {(tin, item): random.normal() for tin in "abc" for item in range(30)}
    arguments = {"stop": "model-free", "bounds": (-9, 9)} if flags else {}
    study = tb.Study({"tin": list("abc")}, "y", epsilon=0, items={"q": range(30)}, **arguments)
    command = f"{NEXT} --epsilon 0 --factor tin=a,b,c --item q --items i.csv --count 7 {flags}"
    text = "tin,q,y\n"
    for _ in range(4):
        found = report(command, l=text, i="q\n" + "\n".join(map(str, range(30))))
        rows = study.ask(7)
        assert [entry["values"] for entry in found["next"]] == rows.to_dict("records")
        rows["y"] = [scores[pair] for pair in rows.itertuples(index=False)]
        study.tell(rows)
        text += rows.to_csv(index=False, header=False)


def test_pending_pairs_are_not_asked_for_again(report, torchband, tmp_path):
    text = "tin,q,y\na,007,1\nb,007,2\na,7,\n"
    found = report(f"{NEXT} --item q --count 5 --write w.csv", l=text)
    assert found["next"] == [{"values": {"tin": "b", "q": "7"}}]
    assert (tmp_path / "w.csv").read_text("utf-8-sig").splitlines()[1] == '"b","7",'
    assert "about the 2 items in the log" in torchband(f"{NEXT} --item q --json")[2]
    assert "until the pending results are in" in torchband(f"{NEXT} --item q", l=text + "b,7,")[1]


def test_a_pending_row_need_not_know_its_block(report, log):
    found = report(f"{NEXT} --epsilon 0 --block day --count 2", l=log.to_csv(index=False) + ",a,2,")
    assert found["pending"] == 1
    assert [list(entry["values"]) for entry in found["next"]] == [["tin", "heat"]] * 2


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("day", "--block day"),
        ("Block", "--block Block"),
        ("batch no.", "--block 'batch no.'"),
        ("seed", "--item seed"),
        ("fold", "--item fold"),
        ("item_id", "--item item_id"),
    ],
)
@pytest.mark.parametrize("flags", ["", "--factor tin=a,b", "--arms a.csv"])
def test_a_column_that_groups_the_rows_is_told_its_flag(torchband, name, flag, flags):
    text = f"{name},tin,y\n1,a,2\n1,b,3\n2,a,4\n2,b,6\n"
    command = f"{NEXT} {flags}"
    assert flag in torchband(command, l=text, a="tin\na\nb\n")[2]
    status, _, err = torchband(f"{command} {flag}")
    assert (status, "--block " in err, "--item " in err) == (0, False, False)


@pytest.mark.parametrize("count", [1, 2])
def test_a_lone_suggestion_for_a_block_gets_a_note(torchband, count):
    err = torchband(f"{NEXT} --block day --factor tin=a,b --count {count}", l="day,tin,y\n")[2]
    assert ("compares nothing" in err) == (count == 1)


def test_a_log_with_only_a_header_may_have_columns_that_are_no_factors(torchband):
    command = f"{NEXT} --factor tin=a,b"
    assert torchband(command, l="run,Start date,tin,y,notes\n")[0] == 0
    assert "--block day" in torchband(command, l="day,tin,y\n")[2]


def test_days_that_are_dates_can_be_blocks(torchband):
    text = "day,tin,y\n2025-03-01,a,2\n2025-03-01,b,3\n2025-03-02,a,4\n2025-03-02,b,6\n"
    assert "--block day" in torchband(NEXT, l=text)[2]
    assert "--block" not in torchband("compare l.csv --target y")[2]
    assert torchband(f"{NEXT} --block day")[0] == 0


@pytest.mark.parametrize("flag", ["--block", "--item"])
def test_both_figures_are_drawn(torchband, log, tmp_path, flag):
    assert torchband(f"{NEXT} {flag} day --out o", l=log.to_csv(index=False))[0] == 0
    assert {path.name for path in (tmp_path / "o").iterdir()} == {"ranking.png", "effects.png"}


@pytest.mark.parametrize(
    ("flags", "row", "message"),
    [
        ("--items i.csv", "", "--items needs --item"),
        ("--item q --items i.csv", "a,3,1", "line 3, column 'q': '3' is none of the listed items"),
        ("--item q --items h.csv", "", "starts with a header"),
        ("--item q", "a,,", "line 3, column 'q': '' is empty"),
        ("--block q", "a,,1", "line 3, column 'q': '' is empty"),
        ("--item y", "", "a column of its own"),
        ("--block q --features tin q", "", "a column of its own"),
        ("--block q --factor q=1,2", "", "must not name"),
        ("--item q --block q", "", "not allowed with"),
        ("--item q --terms linear", "", "items cannot be used with terms"),
        ("--block q --stop model-free", "", "block"),
        ("--item q --stop model-free", "", "--stop model-free needs --bounds"),
        ("--ideal 1 --stop estimate", "", "--ideal does not go with"),
    ],
)
def test_bad_designs_get_one_line(torchband, flags, row, message):
    files = {"l": f"tin,q,y\na,1,2\n{row}", "i": "q\n1\n2\n", "h": "one\ntwo\n"}
    status, out, err = torchband(f"{NEXT} {flags}", **files)
    assert (status > 0, out, err.count("\n")) == (True, "", 1)
    assert message in err
