"""Tables in a narrow terminal."""

import sys

import pytest

from torchra.cli.terminal import show_table


@pytest.mark.parametrize("columns", [40, 80, 300])
def test_no_number_is_broken(columns, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    numbers = [f"-{number}.67 ± 3.37" for number in range(20, 30)]
    show_table(["precoder", *["difference from row 1"] * 10], [["a design with a name of many words", *numbers]])
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("precoder", *numbers))
