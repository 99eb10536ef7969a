"""A table as LaTeX that needs no package, and that pdflatex compiles whatever text is in it."""

import re
import unicodedata
from collections.abc import Sequence

from torchra.model.statistics import NO_DROPS
from torchra.report.style import COLUMN_WIDTH, POINTS_PER_INCH, text_width, wrapped
from torchra.report.tables import Table

# In points. Text is measured in the figures' font, which is as wide as the Times of an IEEE table.
_COLUMN_PAD, _WIDEST_CELL, _LEAST_HEADING = 3, 130, 30
_LINES_ON_A_PAGE = 50
_NUMBER = r"[-+]?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?"
_SYMBOLS = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    # After the end of a row, LaTeX would read these as its arguments.
    **{letter: "{" + letter + "}" for letter in "[]*"},
    **{letter: f"${letter}$" for letter in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    "\N{PLUS-MINUS SIGN}": r"$\pm$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{DEGREE SIGN}": r"$^\circ$",
    "\N{MINUS SIGN}": "$-$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
}
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
}
# LaTeX has no command for the Greek letters that look like Latin ones.
_GREEK = re.compile(
    r"GREEK (?:SMALL LETTER (?!OMICRON)([A-Z]+)"
    r"|CAPITAL LETTER (GAMMA|DELTA|THETA|LAMDA|XI|PI|SIGMA|UPSILON|PHI|PSI|OMEGA))"
)
_Row = Sequence[str]


def escaped(text: str) -> str:
    """LaTeX that prints `text`. A letter that its standard fonts lack is printed as its number, such as U+4E2D."""
    # TeX would join two hyphens into a dash.
    parts = re.split(r"(?<=-)(?=-)", unicodedata.normalize("NFC", text))
    return "{}".join("".join(map(_escaped_letter, part)) for part in parts)


def _escaped_letter(letter: str) -> str:
    if letter in _SYMBOLS:
        return _SYMBOLS[letter]
    if letter.isspace():
        return " "
    if letter.isascii() and letter.isprintable():
        return letter
    base, *marks = list(unicodedata.normalize("NFKD", letter))
    if base.isascii() and base.isalnum() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if not marks and (greek := _GREEK.fullmatch(unicodedata.name(base, ""))):
        name = greek[1].lower() if greek[1] else greek[2].title()
        return f"$\\{name.replace('amda', 'ambda')}$"
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def latex_table(table: Table, caption: str, notes: Sequence[str], label: str | None = None) -> str:
    """A float for one column, or for both if it needs them. A table that is longer than a page becomes several."""
    rows = [[wrapped(cell, _WIDEST_CELL) for cell in row] for row in table.rows]
    columns = list(zip(*rows, strict=True))
    header = list(map(_heading, table.header, columns))
    width = sum(max(map(text_width, cells)) + 2 * _COLUMN_PAD for cells in zip(header, *rows, strict=True))
    kind = "table" if width <= COLUMN_WIDTH * POINTS_PER_INCH else "table*"
    sides = "".join("r" if _holds_numbers(cells) else "l" for cells in columns)
    floats: list[str] = []
    for page in _pages(rows):
        title = f"{caption} (continued)" if floats else caption
        lines = [f"\\begin{{{kind}}}[tp]", f"\\caption{{{escaped(title)}}}"]
        if label and not floats:
            lines.append("\\label{" + re.sub(r"[^A-Za-z0-9:._-]", "-", label) + "}")
        lines += [r"\centering\footnotesize", *_tabular(header, page, sides)]
        lines.append(r"\par\smallskip\parbox{\linewidth}{" + escaped(" ".join(notes)) + "}")
        lines.append(f"\\end{{{kind}}}")
        floats.append("\n".join(lines) + "\n")
    return "\n".join(floats)


def _heading(text: str, cells: Sequence[str]) -> str:
    """In lines that make its column no wider than they must."""
    text = text if text.startswith("ms ") else text[:1].upper() + text[1:]
    longest_word = min(max(map(text_width, text.split(" "))), _WIDEST_CELL)
    return wrapped(text, max(longest_word, _LEAST_HEADING, *map(text_width, cells)))


def _holds_numbers(cells: Sequence[str]) -> bool:
    return all(cell in ("", NO_DROPS) or re.match(rf"{_NUMBER}( |$)", cell) for cell in cells)


def _pages(rows: Sequence[_Row]) -> list[list[_Row]]:
    pages: list[list[_Row]] = [[]]
    used = 0
    for row in rows:
        lines = 1 + max(cell.count("\n") for cell in row)
        if used + lines > _LINES_ON_A_PAGE and used:
            pages.append([])
            used = 0
        pages[-1].append(row)
        used += lines
    return pages


def _tabular(header: _Row, rows: Sequence[_Row], sides: str) -> list[str]:
    def line(cells: _Row, baseline: str) -> str:
        return " & ".join(_cell(text, side, baseline) for text, side in zip(cells, sides, strict=True)) + r" \\"

    return [
        f"\\setlength{{\\tabcolsep}}{{{_COLUMN_PAD}pt}}",
        r"\renewcommand{\arraystretch}{1.15}",
        f"\\begin{{tabular}}{{{sides}}}",
        r"\hline",
        line(header, "b"),
        r"\hline",
        *(line(row, "t") for row in rows),
        r"\hline",
        r"\end{tabular}",
    ]


def _cell(text: str, side: str, baseline: str) -> str:
    if "\n" in text:
        lines = r" \\ ".join(map(escaped, text.split("\n")))
        return f"\\begin{{tabular}}[{baseline}]{{@{{}}{side}@{{}}}}{lines}\\end{{tabular}}"
    if not re.fullmatch(rf"{_NUMBER}( ± {_NUMBER})?", text):
        return escaped(text)
    powers = re.sub(r"e([-+]\d+)", lambda found: f" \\cdot 10^{{{int(found[1])}}}", text)
    return "$" + powers.replace("±", r"\pm").replace(",", "{,}") + "$"
