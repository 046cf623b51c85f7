"""Text that is safe to print, and fits the terminal."""

import pytest

from torchband._base.text import enumeration, printable, table


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("a\x1b[2Jb", r"a\x1b[2Jb"),
        ("no\b\byes\r\n", r"no\x08\x08yes\r\n"),
        ("\u202eabc\x9b\u2028\udc80", r"\u202eabc\x9b\u2028\udc80"),
        ("80\u00a0°C 鉄 می\u200cشود", "80\u00a0°C 鉄 می\u200cشود"),
    ],
)
def test_control_characters_are_escaped(text, shown):
    assert printable(text) == shown
    assert table([text], [[text]]).splitlines() == [shown, shown]
    assert enumeration("Leader: ", [text]) == f"Leader: {shown}"


def test_columns_line_up_by_their_width_on_screen():
    lines = table(["metal", "y"], [["鉄鋼", 1.0], ["e\u0301tain", 20.5], [None, None]]).split("\n")
    assert lines == ["metal     y", "鉄鋼      1", "e\u0301tain  20.5", ""]


@pytest.mark.parametrize("width", [50, 80, 120])
@pytest.mark.parametrize("factors", [1, 3, 12])
def test_a_wide_table_fits_and_keeps_its_numbers(monkeypatch, width, factors):
    monkeypatch.setenv("COLUMNS", str(width))
    names = [f"{'x' * 90}{middle}{'y' * 90}" for middle in "ABA"]
    interval = "-12345678.12 to 12345679.34"
    text = table(
        [*"abcdefghijkl"[:factors], "interval"], [[*[n] * factors, interval] for n in names]
    )
    assert max(map(len, text.splitlines())) <= width
    assert text.count(interval) == 3
    _, first, second, third = text.splitlines()[:4]
    assert first == third != second


def test_a_table_that_fits_is_left_whole(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert table(["a", "b"], [["x" * 70, "y" * 8]]).splitlines()[1] == f"{'x' * 70}  {'y' * 8}"


def test_an_enumeration_breaks_between_its_parts_and_loses_nothing(monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    parts = ["resin = epoxy", "primed = yes", "cure = 100", f"ligand = {'C' * 100}"]
    lines = enumeration("Leader: ", parts).splitlines()
    assert lines[:2] == ["Leader: resin = epoxy, primed = yes,", "  cure = 100,"]
    assert max(map(len, lines)) <= 40
    assert "".join(lines).count("C") == 100
