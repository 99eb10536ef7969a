"""Flags that several commands share, and the reading of their values."""

import itertools
import json
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from torchra.errors import require
from torchra.options import (
    OBJECTIVES,
    OPTIONS,
    PRECODERS,
    SOLVE_ARGUMENTS,
    Backend,
    ObjectiveName,
    Precision,
    PrecoderName,
)

ScenarioFile = Annotated[
    Path | None, typer.Argument(metavar="SCENARIO", help="A TOML or JSON file. The default is the paper's setting.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder for the results. The default is a new one in runs/.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace a finished result in the folder.")]
Figures = Annotated[
    str, typer.Option("--figures", metavar="png|pdf|svg", help="The format of the figures. Separate several by commas.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Set a scenario key, as in radio.power_dbm=20. You may repeat this."
    ),
]
MethodOptions = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="NAME=VALUE", help="Set a constant of the method. solve --help lists them."),
]
Methods = Annotated[
    list[str] | None,
    typer.Option(
        "--method",
        "--methods",
        metavar="LIST",
        help="Methods, separated by commas: search, ao, adam, adam-dual, two-user, pso, random, rounding, "
        "exhaustive, or your module:Name. Write Proposed=module:Name to choose the name that tables and figures show.",
    ),
]
Schemes = Annotated[
    list[str] | None,
    typer.Option(
        "--scheme",
        "--schemes",
        metavar="LIST",
        help="What may move: joint (the default), pose, boresight, fixed, isotropic, or names as in pose+boresights.",
    ),
]
Effort = Annotated[
    float, typer.Option(metavar="X", help="Multiply the work by X. More work usually gives a better design.")
]
Sharing = Annotated[
    str | None,
    typer.Option(
        metavar="pose|geometry|NAMES",
        help="Use one value of these variables for all drops. geometry means all that move.",
    ),
]
Move = Annotated[
    str | None,
    typer.Option(metavar="NAMES", help="Move only these variables, separated by commas. It replaces --scheme."),
]
OwnChannel = Annotated[str | None, typer.Option(metavar="module:Name", help="Your own channel model.")]
OwnFormulation = Annotated[
    str | None, typer.Option(metavar="module:Name", help="Your own formulation, in place of an objective.")
]
Objective = Annotated[
    ObjectiveName,
    typer.Option(
        help="What to optimize: the weighted sum rate, the sum of log rates, the lowest rate, the sum capacity, the "
        "secrecy rate, or the least power that meets the scenario's requirements."
    ),
]
Precoder = Annotated[
    PrecoderName, typer.Option(help="Use the best beamformers, or a fixed precoder with equal powers.")
]
Objectives = Annotated[
    str,
    typer.Option(
        "--objective",
        "--objectives",
        metavar="LIST",
        help=f"What to optimize, one or more of: {', '.join(OBJECTIVES)}.",
    ),
]
Precoders = Annotated[
    str, typer.Option("--precoder", "--precoders", metavar="LIST", help=f"One or more of: {', '.join(PRECODERS)}.")
]
Seed = Annotated[
    int, typer.Option(metavar="N", help="The seed of the method. To get other drops, use --set random.seed=N.")
]
Device = Annotated[
    str,
    typer.Option(
        metavar="auto|cpu|cuda[:N]",
        help="Where to compute. auto takes a GPU only for a large job, and not for compiled search.",
    ),
]
Dtype = Annotated[Precision, typer.Option(help="The precision of the optimization. Final rates always use float64.")]
BackendName = Annotated[
    Backend, typer.Option(help="Use the compiled CPU kernels, or only torch. auto takes the kernels if it can.")
]
Threads = Annotated[
    int | None,
    typer.Option(min=1, max=1024, metavar="N", help="The number of CPU threads. The default is one per core."),
]
WorkerCount = Annotated[
    int | None,
    typer.Option(
        "--workers",
        min=1,
        max=1024,
        metavar="N",
        help="The number of processes. The default is one per core, or one for a GPU.",
    ),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Send the chunks to this Dask scheduler.")]


def options_help() -> str:
    """Every method's constants, as paragraphs that the help formatter leaves unwrapped."""
    paragraphs = []
    for method, model in OPTIONS.items():
        lines = [
            f"  {name + '=' + ('' if field.default is None else str(field.default).lower()):32}{field.description}"
            for name, field in model.model_fields.items()
            if name != "optimizer"
        ]
        if lines:
            paragraphs.append("\n".join(["\b", f"--option for {method}:", *lines]))
    return "\n\n".join(paragraphs)


def parse_value(text: str) -> Any:
    """A number, flag or list as JSON reads it; a shape such as 3x6; or else the text."""
    text = text.strip()
    if shape := re.fullmatch(r"(\d{1,9}(?:\.\d+)?)x(\d{1,9}(?:\.\d+)?)", text):
        return [float(side) if "." in side else int(side) for side in shape.groups()]
    for spelling in (text, text.lower(), re.sub(r"^\+?(-?)\.", r"\g<1>0.", text).lstrip("+")):
        try:
            return json.loads(spelling)
        except (ValueError, RecursionError):
            continue
    return text


def parse_values(text: str) -> list[Any]:
    """Values separated by commas that are outside brackets."""
    parts: list[str] = []
    for piece in text.split(","):
        if parts and parts[-1].count("[") > parts[-1].count("]"):
            parts[-1] += f",{piece}"
        else:
            parts.append(piece)
    require(all(part.strip() for part in parts), f"'{text}' has an empty value; separate values by single commas")
    return [parse_value(part) for part in parts]


def assignments(flag: str, entries: Sequence[str] | None, *, several: bool = False) -> dict[str, Any]:
    """KEY=VALUE entries as a dict; with `several`, each value is a list."""
    found: dict[str, Any] = {}
    for entry in entries or []:
        key, equals, text = (part.strip() for part in entry.partition("="))
        require(bool(key and equals and text), f"{flag} {entry}: write it as KEY=VALUE")
        require(key.lower() not in found, f"{flag} gives {key} twice; keep one")
        found[key.lower()] = parse_values(text) if several else parse_value(text)
    return found


def names(entries: Sequence[str] | None, default: str) -> list[str]:
    return [name.strip() for entry in entries or [default] for name in entry.split(",") if name.strip()]


def schemes(entries: Sequence[str] | None, move: str | None) -> list[str]:
    require(not (entries and move), "--move names what moves, as a scheme does; give only one of them")
    return [move.replace(",", "+")] if move else names(entries, "joint")


def solve_arguments(context: typer.Context) -> dict[str, Any]:
    """The values of the flags that every solving command hands to `make_plan` as they are."""
    return {name: context.params[name] for name in SOLVE_ARGUMENTS}


def grid_and_arguments(context: typer.Context) -> tuple[dict[str, list[Any]], dict[str, Any]]:
    """What `--vary` and the lists of other flags vary, and the `solve_arguments` that stay the same."""
    grid = assignments("--vary", context.params["vary"], several=True)
    arguments = solve_arguments(context)
    defaults = {parameter.name: parameter.default for parameter in context.command.params}
    for name in SOLVE_ARGUMENTS:
        if name in grid:
            require(arguments.pop(name) == defaults[name], f"{name} is both varied and set; keep one")
    for name in ("objective", "precoder"):
        if "," in arguments.get(name, ""):
            grid[name] = parse_values(arguments.pop(name))
    for name in grid.keys() & {"share", "formulation"}:
        grid[name] = [None if str(value).lower() == "none" else value for value in grid[name]]
    return grid, arguments


def new_folder(*parts: str) -> Path:
    """A name under runs/ that is not taken."""
    stem = "-".join([time.strftime("%Y%m%d-%H%M%S"), *(re.sub(r"[^\w.-]", "_", part)[:60] for part in parts)])
    candidates = (Path("runs") / (f"{stem}-{number}" if number > 1 else stem) for number in itertools.count(1))
    return next(path for path in candidates if not path.exists())


def scenario_name(file: Path | None, settings: list[str] | None, channel: str | None) -> str:
    """For a new folder. The default scenario is the paper's only as long as nothing in it is changed."""
    if file is not None:
        return file.stem
    return "custom" if settings or channel else "paper"


def use_threads(threads: int | None) -> None:
    if threads is not None:
        import torch

        torch.set_num_threads(threads)
