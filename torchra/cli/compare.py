"""`torchra compare`."""

import typer

from torchra.cli import flags, interrupts, terminal


def compare(
    context: typer.Context,
    scenario_file: flags.ScenarioFile = None,
    methods: flags.Methods = None,
    schemes: flags.Schemes = None,
    move: flags.Move = None,
    out: flags.Out = None,
    effort: flags.Effort = 1.0,
    share: flags.Sharing = None,
    objective: flags.Objective = "wsr",
    precoder: flags.Precoder = "optimal",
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
    """Run several methods and schemes on the same drops.

    The default methods are search and adam, and also ao if it can solve the problem. An option goes to every method
    that has it. Write ao.rounds=20 to give it to only one.
    """
    overrides = flags.assignments("--set", settings)
    constants = flags.assignments("--option", options)
    from torchra.experiments.compare import choose_configs, run_comparison
    from torchra.io.figure_formats import figure_formats
    from torchra.io.scenarios.scenario import load_scenario
    from torchra.report.results import summary_notes, summary_table

    formats = figure_formats(figures)
    flags.use_threads(threads)
    scenario = load_scenario(scenario_file, overrides, channel=channel)
    named = methods and flags.names(methods, "")
    configs = choose_configs(scenario, named, flags.schemes(schemes, move), constants, **flags.solve_arguments(context))
    out = out or flags.new_folder(flags.scenario_name(scenario_file), "compare")
    with interrupts.gentle_interrupt() as stop, terminal.watching(stop) as watch:
        results = run_comparison(scenario, configs, out, force=force, formats=formats, watch=watch)
    table = summary_table(results)
    terminal.show_table(*table)
    notes = summary_notes(results)
    means = "Means" if notes else f"Means over {len(scenario):,} drops"
    for line in (f"{means}, rates in bit/s/Hz, with 95% intervals; differences are paired by drop.", *notes):
        terminal.say(line)
    terminal.say(f"The comparison is in {out}; start with convergence.{formats[0]}.")
    terminal.say_how_to_open(out)
    if len(table.rows) < len(configs):
        terminal.say(f"Interrupted after {len(table.rows)} of {len(configs)} runs.")
        raise typer.Exit(interrupts.INTERRUPTED)
