"""Messages, tables and progress bars. Nothing printed here is read as markup."""

import functools
import re
import shlex
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from torchra.report import tables

if TYPE_CHECKING:
    from torchra.model.solution import Observer, Progress as SolverProgress

# In letters.
_COLUMN_GAP, _WIDEST_UNBROKEN = 3, 24


def _plain(text: str) -> str:
    """Without control characters, which a terminal would act on, or letters that it cannot encode."""
    encoding = sys.stdout.encoding or "utf-8"
    printable = "".join(letter if letter.isprintable() else "?" for letter in text)
    return printable.encode(encoding, "replace").decode(encoding)


def say(text: str) -> None:
    print(_plain(text))


def complain(text: str) -> None:
    print(_plain(text), file=sys.stderr)


def warning_printer() -> Callable[..., None]:
    """A `warnings.showwarning` that prints each message once, with no source line."""
    complain_once = functools.cache(complain)
    return lambda message, *details, **more: complain_once(f"warning: {message}")


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A number is never broken, so a table that is too wide is shown in parts."""
    console = Console(width=None if sys.stdout.isatty() else 200)
    whole = tables.Table(header, rows)
    widths = [width + _COLUMN_GAP for width in _least_widths(whole)]
    for part in whole.in_parts(widths, console.width, len("row") + _COLUMN_GAP):
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for name, width in zip(part.header, _widths(part, console.width), strict=True):
            table.add_column(Text(_plain(name)), overflow="fold", width=width)
        for row in part.rows:
            table.add_row(*(Text(_plain(cell)) for cell in row))
        console.print(table)
        console.print()


def _least_widths(table: tables.Table) -> list[int]:
    """Headings and long texts may be broken between their words."""
    widths = []
    for heading, *cells in zip(table.header, *table.rows, strict=True):
        longest_word = max(map(cell_len, heading.split()), default=1)
        longest_cell = max(map(cell_len, cells), default=0)
        widths.append(max(longest_word, min(longest_cell, _WIDEST_UNBROKEN)))
    return widths


def _widths(table: tables.Table, room: int) -> list[int]:
    """Spare room goes first to the cells that are broken, and then to the headings."""
    widths = _least_widths(table)
    for lines in (table.rows, [table.header]):
        for column, cells in enumerate(zip(*lines, strict=True)):
            spare = room - sum(widths) - _COLUMN_GAP * (len(widths) - 1)
            widths[column] += max(0, min(spare, max(map(cell_len, cells)) - widths[column]))
    return widths


def say_how_to_open(folder: Path) -> None:
    windows = sys.platform == "win32"
    program = Path(sys.executable).with_name("tensorboard.exe" if windows else "tensorboard")
    if not program.exists():
        program = Path("tensorboard")
    elif program.is_relative_to(Path.cwd()) and program.parent != Path.cwd():
        program = program.relative_to(Path.cwd())
    quote = _quoted_for_windows if windows else shlex.quote
    # PowerShell takes a quoted program for a text, so one that needs quotes is left to the PATH.
    name = "tensorboard" if windows and quote(str(program)) != str(program) else quote(str(program))
    say(f"Open the curves with: {name} --logdir {quote(str(folder))}")


def _quoted_for_windows(text: str) -> str:
    return text if re.fullmatch(r"[\w.:\\/+-]+", text) else f'"{text}"'


@contextmanager
def _bars() -> Iterator[Progress]:
    console = Console(stderr=True)
    label, note = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[note]}"))
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), note)
    bars = Progress(*columns, console=console, transient=True, refresh_per_second=4, disable=not console.is_terminal)
    # rich 13 prints an empty line when it stops, even if it is disabled.
    with nullcontext() if bars.disable else bars:
        yield bars


@contextmanager
def counting(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """A progress bar that is told of finished jobs."""
    with _bars() as bars:
        task = bars.add_task(label, total=total, note="")
        yield lambda count: bars.advance(task, count)


@contextmanager
def watching(stop: threading.Event | None = None) -> Iterator[Callable[[str], "Observer"]]:
    """Gives, for a label, an observer that drives a progress bar and ends the solve once `stop` is set."""
    with _bars() as bars:

        def watch(label: str) -> "Observer":
            task = bars.add_task(label, total=1, note="")

            def observe(progress: "SolverProgress") -> bool:
                if not bars.disable:
                    counted = progress.objective[... if progress.feasible is None else progress.feasible]
                    note = f"{progress.objective_name} {counted.mean():.2f}" if len(counted) else "not feasible yet"
                    bars.update(task, completed=progress.fraction, note=note)
                return stop is not None and stop.is_set()

            return observe

        yield watch
