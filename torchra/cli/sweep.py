"""`torchra sweep`, and `torchra reproduce`, which is made of sweeps."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from torchra.cli import flags, interrupts, terminal
from torchra.errors import InputError, require

if TYPE_CHECKING:
    from torchra.experiments.paper.reproduce import Reproduction
    from torchra.sweeps.grid import PreparedSweep


def _run_jobs(
    work: "PreparedSweep | Reproduction", label: str, out: Path, device: str, count: int | None, scheduler: str | None
) -> Any:
    """Runs the `work` on workers, with a progress bar, and returns its result."""
    from torchra.engine.device import named_device
    from torchra.sweeps.workers import open_workers

    if scheduler is None and device != "auto":
        named_device(device)
    if scheduler is None and work.uses_gpu:
        count = count or 1
    try:
        with open_workers(count, scheduler) as workers, terminal.counting(label, work.jobs) as advance:
            return work.run(workers, advance)
    except KeyboardInterrupt:
        terminal.complain(f"Interrupted. The finished chunks are saved in {out}; the same command resumes.")
        raise typer.Exit(interrupts.INTERRUPTED) from None


def sweep(
    context: typer.Context,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write, or to resume in.")],
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,...",
            help="A key and its values, as in radio.power_dbm=0,10,20 or array.shape=3x3,3x6. Repeat it for a grid.",
        ),
    ] = None,
    scenario_file: flags.ScenarioFile = None,
    methods: flags.Methods = None,
    schemes: flags.Schemes = None,
    move: flags.Move = None,
    effort: flags.Effort = 1.0,
    share: flags.Sharing = None,
    objective: flags.Objectives = "wsr",
    precoder: flags.Precoders = "optimal",
    formulation: flags.OwnFormulation = None,
    channel: flags.OwnChannel = None,
    seed: flags.Seed = 0,
    device: flags.Device = "auto",
    dtype: flags.Dtype = "float64",
    backend: flags.BackendName = "auto",
    settings: flags.Settings = None,
    options: flags.MethodOptions = None,
    chunk_drops: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Save the results every N drops. The default is up to 128, or more for cuda."
        ),
    ] = None,
    worker_count: flags.WorkerCount = None,
    scheduler: flags.Scheduler = None,
    figures: flags.Figures = "png",
) -> None:
    """Solve the same drops over a grid of scenario values.

    A key may also be a step or an error of evaluate, as in --vary channel_error_db=-30,-20,-10, or a setting
    of the solver, as in compare. The first key runs along the plot's x axis.
    The method is search by default. After Ctrl-C or a crash, the same command resumes.
    """
    grid, arguments = flags.grid_and_arguments(context)
    require(bool(grid), "a sweep needs something to vary, such as --vary radio.power_dbm=0,10,20")
    overrides = flags.assignments("--set", settings)
    constants = flags.assignments("--option", options)
    from torchra.experiments.sweep_report import report_sweep
    from torchra.io.figure_formats import figure_formats
    from torchra.report.results import summary_notes, summary_table
    from torchra.sweeps.grid import PreparedSweep
    from torchra.sweeps.method_config import make_configs
    from torchra.sweeps.points import Sweep

    formats = figure_formats(figures)
    configs = make_configs(flags.names(methods, "search"), flags.schemes(schemes, move), constants, **arguments)
    prepared = PreparedSweep(Sweep(scenario_file, grid, configs, overrides, chunk_drops, channel=channel), out)
    cells = _run_jobs(prepared, "sweep", out, device, worker_count, scheduler)
    results = report_sweep(prepared, cells, formats)
    terminal.show_table(*summary_table(results))
    for note in summary_notes(results):
        terminal.say(note)
    terminal.say(f"The sweep is in {out}: results.csv, table.tex and sweep.{formats[0]}.")
    terminal.say_how_to_open(out)


def reproduce(
    figures: Annotated[
        list[str] | None, typer.Argument(metavar="FIGURE...", help="Numbers from 2 to 9. The default is all figures.")
    ] = None,
    method: Annotated[
        Literal["ao", "search", "adam"], typer.Option(help="The method for figures 5 to 9. ao is the paper's.")
    ] = "ao",
    start: Annotated[
        Literal["aimed", "unmoved"] | None, typer.Option(help="Where ao or adam starts. The default is aimed.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use few drops and points. The results are too noisy to quote.")
    ] = False,
    drops: Annotated[
        int | None, typer.Option(min=2, metavar="N", help="The drops per point. The default is 100, or 8 with --quick.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder to write, or to resume in. The default is in runs/.")
    ] = None,
    seed: flags.Seed = 0,
    device: flags.Device = "auto",
    worker_count: flags.WorkerCount = None,
    scheduler: flags.Scheduler = None,
    file_formats: flags.Figures = "png,pdf",
) -> None:
    """Draw the paper's figures and test its claims."""
    numbers = []
    for figure in figures or []:
        match = re.fullmatch(r"(?:fig(?:ure)?\.? ?)?([2-9])[ab]?", figure.lower())
        if match is None:
            raise InputError(f"there is no figure '{figure}' to reproduce; choose from 2 to 9")
        numbers.append(int(match[1]))
    from torchra.experiments.paper.reproduce import Reproduction
    from torchra.io.figure_formats import figure_formats

    formats = figure_formats(file_formats)
    variants = {"unmoved": start == "unmoved", "quick": quick, f"{drops}drops": drops, f"seed{seed}": seed}
    chosen = [name for name, applies in variants.items() if applies]
    out = out or Path("runs") / "-".join(["reproduce", method, *chosen])
    reproduction = Reproduction(
        numbers, out, formats, method=method, start=start, quick=quick, drops=drops, seed=seed, device=device
    )
    table = _run_jobs(reproduction, "figures", out, device, worker_count, scheduler)
    terminal.show_table(*table)
    terminal.say(f"The figures, their CSV files and the table of claims are in {out}.")
