"""`torchra solve`."""

from typing import Annotated

import typer

from torchra.cli import flags, interrupts, terminal


def solve(
    context: typer.Context,
    scenario_file: flags.ScenarioFile = None,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="The method: search, ao (the paper's), adam, two-user, pso, random, rounding, exhaustive, "
            "or your own as module:Name.",
        ),
    ] = "search",
    scheme: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="What may move: joint (all, the default), pose, boresight, fixed, or isotropic (fixed with p = 0).",
        ),
    ] = None,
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
    chunk_drops: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Solve at most N drops at once. The default fits the memory.")
    ] = None,
    threads: flags.Threads = None,
    settings: flags.Settings = None,
    options: flags.MethodOptions = None,
    mat: Annotated[bool, typer.Option("--mat", help="Also write solution.mat for MATLAB.")] = False,
    figures: flags.Figures = "png",
    force: flags.Force = False,
) -> None:
    """Optimize every drop of a scenario and write a run folder.

    Ctrl-C saves the best design so far.
    """
    overrides = flags.assignments("--set", settings)
    constants = flags.assignments("--option", options)
    from torchra.engine.plan import make_plan
    from torchra.experiments.logged import solve_into_folder
    from torchra.io.figure_formats import figure_formats
    from torchra.io.scenarios.scenario import load_scenario
    from torchra.report.titles import problem_title, problem_words

    formats = figure_formats(figures)
    flags.use_threads(threads)
    scenario = load_scenario(scenario_file, overrides, channel=channel)
    name = flags.scenario_name(scenario_file, settings, channel)
    moved = "+".join(flags.schemes([scheme] if scheme else None, move))
    arguments = flags.solve_arguments(context)
    plan = make_plan(scenario, method, moved, chunk_drops=chunk_drops, options=constants, **arguments)
    out = out or flags.new_folder(name, method, plan.settings["scheme"])
    with interrupts.gentle_interrupt() as stop, terminal.watching(stop) as watch:
        solution = solve_into_folder(scenario, plan, out, force=force, mat=mat, formats=formats, observer=watch(method))
    if solution.interrupted:
        terminal.say(f"Interrupted: saved the best designs so far for {len(solution):,} of {len(scenario):,} drops.")
    title = name if scenario_file else problem_title([problem_words(scenario, plan.settings)])
    for line in f"{title}: {solution}".split("\n"):
        terminal.say(line)
    terminal.say(f"The run is in {out}; start with picture.{formats[0]}.")
    terminal.say_how_to_open(out)
    if solution.interrupted:
        raise typer.Exit(interrupts.INTERRUPTED)
