"""Schemes and shares. Each is a set of variables' names, and is written as a word or as "pose+spacing"."""

import re
from collections.abc import Collection
from typing import Any

from torchra.errors import InputError, require, require_choice
from torchra.model.antennas.terminal import TERMINAL_POSITIONS

# None stands for all variables.
_SCHEMES = {"joint": None, "pose": {"pose"}, "boresight": {"boresights"}, "fixed": set[str](), "isotropic": set[str]()}
_SHARES = {"pose": {"pose"}, "geometry": None}


def as_text(names: Any, what: str) -> str:
    """A scheme or a share as one string, from a string or from a collection of names."""
    if isinstance(names, str):
        return "+".join(part.strip() for part in re.split("[+,]", names))
    require(
        isinstance(names, Collection) and all(isinstance(name, str) for name in names),
        f"a {what} is a name, or a set of the variables' names; got {names!r}",
    )
    return "+".join(sorted(names)) or "fixed"


def moved_by(scheme: str, variables: Collection[str]) -> frozenset[str]:
    """Which of the geometry's `variables` the scheme lets move."""
    return _names(scheme, variables, "scheme", _SCHEMES)


def shared_by(share: str | None, variables: Collection[str]) -> frozenset[str]:
    """Which of the geometry's `variables` have one value for all drops."""
    return frozenset() if share is None else _names(share, variables, "share", _SHARES)


def _names(text: str, variables: Collection[str], what: str, words: dict[str, set[str] | None]) -> frozenset[str]:
    if text in words:
        return frozenset(variables if (meant := words[text]) is None else meant)
    names = ["boresights" if name == "boresight" else name for name in text.split("+")]
    for name in names:
        if name == TERMINAL_POSITIONS and name not in variables:
            raise InputError(f"the {what} {text} needs antennas that can move; set terminal.movable_wavelengths")
        require_choice(what, name, variables if len(names) > 1 else list(dict.fromkeys([*words, *variables])))
    return frozenset(names)
