"""The `torchra` command. Commands import torch only when they run, so that `--help` answers at once."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from torchra.cli import interrupts, terminal
from torchra.cli.compare import compare
from torchra.cli.evaluate import evaluate
from torchra.cli.flags import options_help
from torchra.cli.solve import solve
from torchra.cli.sweep import reproduce, sweep
from torchra.errors import InputError
from torchra.out_of_memory import is_out_of_memory
from torchra.version import VERSION

_COLLECTION_THRESHOLD = 200_000

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
app.command(epilog=options_help())(solve)
for command in (compare, sweep, reproduce, evaluate):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        terminal.say(f"torchra {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Optimize the pose, boresights and beamformers of a rotatable antenna array."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 0 on success, 2 for bad input and 130 after Ctrl-C."""
    if arguments is None:
        # The process is ours. Searching the libraries' objects for cycles takes a tenth of a short solve.
        gc.set_threshold(_COLLECTION_THRESHOLD)
        atexit.register(gc.freeze)
    # For module:Name. The working folder goes last, so that a file in it cannot hide a library.
    sys.path.append(folder := str(Path.cwd()))
    with warnings.catch_warnings(), interrupts.acknowledged_interrupt(owns_process=arguments is None):
        warnings.showwarning = terminal.warning_printer()
        try:
            app(arguments, prog_name="torchra")
        except InputError as error:
            terminal.complain(f"error: {error}")
            sys.exit(2)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            terminal.complain(
                "error: out of memory; split the drops into several runs, use a smaller problem, or allow more memory"
            )
            sys.exit(2)
        finally:
            sys.path.remove(folder)
