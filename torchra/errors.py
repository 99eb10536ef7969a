"""The one exception and the one warning that torchra raises about its input."""

import difflib
from collections.abc import Collection


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message names the cause and the cure."""


class InputWarning(UserWarning):
    """The input can be used, but is probably not what was meant."""


def suggestion(name: str, known: Collection[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else all of them."""
    nearest = difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=0.5)
    return f"did you mean '{nearest[0]}'?" if nearest else f"use one of: {', '.join(known)}"


def require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


def require_choice(what: str, name: object, known: Collection[str]) -> None:
    if not isinstance(name, str) or name not in known:
        raise InputError(f"unknown {what} '{name}'; {suggestion(str(name), known)}")
