"""A table as LaTeX that needs no package, and that pdflatex compiles whatever text is in it."""

import re
import unicodedata
from collections.abc import Sequence

from torchra.model.statistics import NO_DROPS
from torchra.report.style import COLUMN_WIDTH, POINTS_PER_INCH, text_width, wrapped
from torchra.report.tables import Table

# In points. Text is measured in the figures' font, which is as wide as the Times of an IEEE table.
_COLUMN_PAD, _LEAST_HEADING = 3, 30
# Text is wrapped at the first of these widths with which the table fits.
_CELL_WIDTHS = (130, 100, 80, 65)
# TeX's signs are wider than the font's.
_WIDTH_FOR_SIGNS = 4
_LINES_ON_A_PAGE = 50
_PAGE_WIDTH = 505
_NUMBER = r"[-+]?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?"
_VALUE = re.compile(rf"{_NUMBER}( ± {_NUMBER})?")
_SYMBOLS = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    # After the end of a row, LaTeX would read the first three as its arguments.
    **{letter: "{" + letter + "}" for letter in "[]*`"},
    **{letter: f"${letter}$" for letter in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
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
_GREEK_CAPITALS = ["Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"]
_GREEK_SMALL = ["alpha", "beta", "epsilon", "zeta", "eta", "iota", "kappa", "mu", "nu", "rho", "tau", "chi"]
_GREEK = {
    unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}"): f"$\\{name}$"
    for case, names in (("CAPITAL", _GREEK_CAPITALS), ("SMALL", [*_GREEK_SMALL, *map(str.lower, _GREEK_CAPITALS)]))
    for name in names
}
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
    if not marks and base in _GREEK:
        return _GREEK[base]
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def latex_table(table: Table, caption: str, notes: Sequence[str], label: str | None = None) -> str:
    """A float for one column, or for both if it needs them. A table that is larger than a page becomes several."""
    layouts = [_wrapped_table(table, width) for width in _CELL_WIDTHS]
    for kind, room in (("table", COLUMN_WIDTH * POINTS_PER_INCH), ("table*", _PAGE_WIDTH)):
        for layout in layouts:
            if sum(_widths(layout)) <= room:
                return _floats(layout, kind, caption, notes, label)
    first, *others = layouts[0].in_parts(_widths(layouts[0]), _PAGE_WIDTH, _LEAST_HEADING)
    further = [_floats(part, "table*", f"{caption} (further columns)", notes, None) for part in others]
    return "\n".join([_floats(first, "table*", caption, notes, label), *further])


def _floats(table: Table, kind: str, caption: str, notes: Sequence[str], label: str | None) -> str:
    header, rows = table
    sides = "".join("r" if _holds_numbers(cells) else "l" for cells in zip(*rows, strict=True))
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


def _wrapped_table(table: Table, width: float) -> Table:
    rows = [[cell if _VALUE.fullmatch(cell) else wrapped(cell, width) for cell in row] for row in table.rows]
    return Table(list(map(_heading, table.header, zip(*rows, strict=True))), rows)


def _widths(table: Table) -> list[float]:
    def of_cell(text: str) -> float:
        return text_width(text) + (_WIDTH_FOR_SIGNS if text.startswith(("-", "+")) else 0)

    return [max(map(of_cell, cells)) + 2 * _COLUMN_PAD for cells in zip(table.header, *table.rows, strict=True)]


def _heading(text: str, cells: Sequence[str]) -> str:
    """In lines that make its column no wider than they must."""
    text = text if text.startswith("ms ") else text[:1].upper() + text[1:]
    longest_word = min(max(map(text_width, text.split(" "))), _CELL_WIDTHS[0])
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
    if not _VALUE.fullmatch(text):
        return escaped(text)
    # The digits stay in the font of the text.
    text = re.sub(r"^[-+]", r"$\g<0>$", text)
    text = re.sub(r"e([-+]\d+)", lambda found: f"$\\cdot$10$^{{{int(found[1])}}}$", text)
    return text.replace(" ± ", r"\,$\pm$\,")
