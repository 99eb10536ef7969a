"""`torchra compare`."""

from typing import Annotated

import typer

from torchra.cli import flags, interrupts, terminal


def compare(
    context: typer.Context,
    scenario_file: flags.ScenarioFile = None,
    methods: flags.Methods = None,
    schemes: flags.Schemes = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,...",
            help="A row for each value of a flag, an option or a scenario key, as in effort=1,4, share=none,pose, "
            "ao.rounds=10,50 or radio.link=downlink,uplink. You may repeat this.",
        ),
    ] = None,
    move: flags.Move = None,
    out: flags.Out = None,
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
    threads: flags.Threads = None,
    settings: flags.Settings = None,
    options: flags.MethodOptions = None,
    figures: flags.Figures = "png",
    force: flags.Force = False,
) -> None:
    """Run several methods, schemes or settings on the same drops.

    The default methods are search and adam, and also ao if it can solve the problem. If a setting is varied, the
    default is search. An option goes to every method that has it. Write ao.rounds=20 to give it to only one.
    """
    grid, arguments = flags.grid_and_arguments(context)
    overrides = flags.assignments("--set", settings)
    constants = flags.assignments("--option", options)
    from torchra.experiments.compare import default_methods, run_comparison
    from torchra.experiments.comparison_rows import comparison_rows
    from torchra.io.figure_formats import figure_formats
    from torchra.io.scenarios.scenario import load_scenario
    from torchra.report.results import summary_notes, summary_table
    from torchra.sweeps.method_config import make_configs
    from torchra.sweeps.points import Sweep

    formats = figure_formats(figures)
    flags.use_threads(threads)
    source = scenario_file if grid else load_scenario(scenario_file, overrides, channel=channel)
    moved = flags.schemes(schemes, move)
    named = flags.names(methods, "") if methods else default_methods(source, grid, moved, arguments)
    configs = make_configs(named, moved, constants, **arguments)
    rows = comparison_rows(Sweep(source, grid, configs, overrides if grid else {}, channel=channel))
    out = out or flags.new_folder(flags.scenario_name(scenario_file, settings, channel), "compare")
    with interrupts.gentle_interrupt() as stop, terminal.watching(stop) as watch:
        results = run_comparison(rows, out, force=force, formats=formats, watch=watch)
    table = summary_table(results)
    terminal.show_table(*table)
    for note in summary_notes(results):
        terminal.say(note)
    terminal.say(f"The comparison is in {out}: results.csv, table.tex and convergence.{formats[0]}.")
    terminal.say_how_to_open(out)
    if len(table.rows) < len(rows):
        terminal.say(f"Interrupted after {len(table.rows)} of {len(rows)} runs.")
        raise typer.Exit(interrupts.INTERRUPTED)
