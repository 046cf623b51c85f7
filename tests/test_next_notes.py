"""What `next` says of a log that it can read, and that may not be what was meant."""

import pytest
from cli_fixture import torchband as torchband

NEXT = "next l.csv --target y --epsilon 0.01"
LOG = "tin,pH,y\n" + "glass,6.5,1\nglass,7,2\nsteel,8,3\nsteel,7,4\n" * 3


@pytest.mark.parametrize(
    ("row", "doubt"),
    [("stell,7,3", "'stell'"), ("steel,75,3", "75"), ("steel,0.75,3", "0.75"), ("steel,9,3", None)],
)
def test_a_level_that_may_be_a_typo_gets_a_note(torchband, row, doubt):
    notes = torchband(NEXT, l=LOG + row)[2]
    assert f"only one row of {doubt};" in notes if doubt else notes == ""


def test_a_factor_that_may_not_be_the_users_to_choose_gets_a_note(torchband):
    log = LOG.replace("tin", "Block")
    assert "'Block' is taken as a factor that you can choose" in torchband(NEXT, l=log)[2]
    assert torchband(f"{NEXT} --features Block pH", l=log)[2] == ""


def test_many_suggestions_are_counted_by_setting(torchband):
    listing = torchband(f"{NEXT} --count 40", l=LOG)[1].split("Measure next:")[1]
    header, *rows = (line.split() for line in listing.strip().splitlines())
    assert header == ["tin", "pH", "times"]
    assert len({tuple(row[:2]) for row in rows}) == len(rows)
    assert sum(int(row[2]) for row in rows) == 40


def test_an_empty_column_of_arms_is_blamed_on_their_file(torchband):
    status, _, error = torchband(f"{NEXT} --arms a.csv", l=LOG, a="tin,pH\n,6.5\n,7\n")
    assert status == 1
    assert "a.csv, line 2, column 'tin'" in error
