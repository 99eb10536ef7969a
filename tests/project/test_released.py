"""What has been released keeps working: `data/released-interface.txt` lists it, and only grows."""

import dataclasses
import importlib
import inspect

from support import oracle
from support.interface import MODULES, RETURNED
from typer.main import get_command

from torchra.cli import app

UNDOCUMENTED = ("Batch.rays", "Scenario.chunks", "Scenario.for_scheme", "Scenario.rows_of", "Scenario.terms")
UNDOCUMENTED += ("Batch.operations", "Batch.cells", "Batch.front_directions", "Problem.monitor")


def signature(function):
    """Such as ["a", "b=", "*", "c="]."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            words.append(parameter.name + "=" * (parameter.default is not parameter.empty))
    return words


def members(kind):
    names = {name for base in kind.__mro__ if base.__module__.startswith("torchra") for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names if name[0] != "_" and f"{kind.__name__}.{name}" not in UNDOCUMENTED)


def interface():
    """Each public name or flag, with the words of its signature if it has one."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            has_signature = callable(value) and name not in RETURNED and not name.startswith("Input")
            found[f"{module.__name__}.{name}"] = signature(value) if has_signature else []
            for member in members(value) if inspect.isclass(value) else []:
                method = getattr(value, member, None)
                found[f"{module.__name__}.{name}.{member}"] = signature(method) if inspect.isroutine(method) else []
    for name, command in get_command(app).commands.items():
        found[name] = [option.name for option in command.params if option.param_type_name == "argument"]
        found |= {f"{name}{flag}": [] for option in command.params for flag in option.opts if flag[0] == "-"}
    return found


def accepts(new, old):
    """Whether every call that fits the `old` signature fits the `new` one."""

    def positional(words):
        return [word.rstrip("=") for word in (words[: words.index("*")] if "*" in words else words)]

    return (
        positional(new)[: len(positional(old))] == positional(old)
        and all(word in new or f"{word}=" in new for word in old if word != "*")
        and all(word in old for word in new if word[-1] not in "=*")
    )


def test_released_names_signatures_and_flags_remain():
    now, lines = interface(), (oracle.ROOT / "tests/data/released-interface.txt").read_text().splitlines()
    released = {name: words for name, *words in map(str.split, lines)}
    assert {"torchra.solve", "torchra.optim.WMMSE.step", "solve--effort"} <= released.keys()
    assert [name for name, words in released.items() if name not in now or not accepts(now[name], words)] == []


def test_a_break_would_be_seen():
    assert accepts(["a", "b=", "c=", "*", "d="], ["a", "b", "*", "d="])
    for broken in (["b=", "a"], ["a", "b"], ["a"], ["a", "*", "b="], ["a", "b=", "*", "c"]):
        assert not accepts(broken, ["a", "b="])
