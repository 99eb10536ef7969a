"""A progress bar for the lines of a large file."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

# Fewer lines take about a second or less.
_MANY_LINES = 50_000


def parse_lines(
    path: Path, lines: Sequence[str], parse: Callable[[str], list[float] | None]
) -> list[list[float] | None]:
    """Parses each line. If they are many and standard error is a terminal, a bar shows there until the end."""
    # While another bar runs, rich has put its proxy in the place of standard error.
    is_free_terminal = sys.stderr is not None and sys.stderr.isatty() and not hasattr(sys.stderr, "rich_proxied_file")
    if len(lines) < _MANY_LINES or not is_free_terminal:
        return list(map(parse, lines))
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    name = "".join(filter(str.isprintable, path.name))
    columns = (TextColumn("reading {task.description}", markup=False), BarColumn(), TaskProgressColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        return list(map(parse, bar.track(lines, description=name)))
