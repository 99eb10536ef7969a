"""Tables as LaTeX."""

import re
import shutil
import subprocess

import pytest

from torchra.report.latex import escaped, latex_table
from torchra.report.tables import Table

HOSTILE = r"[x] a_b & 50% #1 {y} $z$ \input{no} ~^ <|> --- !` é ß λ Ω 中"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("my_method & 50%", r"my\_method \& 50\%"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("[1]*", "{[}1{]}{*}"),
        ("a--b\nc", "a-{}-b c"),
        ("Björnson, λ, Σ", r"Bj\"{o}rnson, $\lambda$, $\Sigma$"),
        ("中", "{[}U+4E2D{]}"),
    ],
)
def test_text_is_escaped(text, expected):
    assert escaped(text) == expected


def test_every_letter_becomes_ascii():
    assert escaped("".join(map(chr, range(0x3000)))).isascii()


def test_numbers_get_signs_and_powers_of_ten():
    text = latex_table(Table(["name", "value"], [["a", "-1.50 ± 2e-05"], ["b", "none"]]), "Title", [], "tab:a b")
    assert r"a & $-$1.50\,$\pm$\,2$\cdot$10$^{-5}$ \\" in text
    assert r"\begin{tabular}{lr}" in text and r"\label{tab:a-b}" in text


def tables():
    numbers = ["-12.18 ± 4.67"] * 3
    wide = Table(["method", *["difference"] * 6], [[HOSTILE, *numbers, *numbers]])
    long = Table(["point", "WSR"], [[str(number), numbers[0]] for number in range(120)])
    letters = "".join(map(chr, [*range(32, 0x180), *range(0x370, 0x3FF)]))
    narrow = Table(["design", "WSR", "difference from row 1"], [[letters[:95], *numbers[:2]]])
    return [latex_table(table, HOSTILE, [" ".join(letters)]) for table in (narrow, wide, long)]


def test_a_table_takes_the_room_that_it_needs():
    kinds = [re.findall(r"\\begin\{(table\*?)\}", text) for text in tables()]
    too_wide = latex_table(Table(["WSR"] * 12, [["-12.18 ± 4.67"] * 12]), "Title", [])
    assert too_wide.count("12.18") == 12 and too_wide.count(r"\begin{table*}") == 2
    assert kinds == [["table"], ["table*"], ["table"] * 3]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed, so no table is compiled")
def test_pdflatex_compiles_any_text(tmp_path):
    document = "\n".join([r"\documentclass[twocolumn]{article}\begin{document}", *tables(), r"\end{document}"])
    (tmp_path / "paper.tex").write_text(document, encoding="ascii")
    run = subprocess.run(["pdflatex", "-halt-on-error", "-draftmode", "paper.tex"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout.decode()[-500:]
