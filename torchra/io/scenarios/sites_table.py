"""Sites from a table."""

from pathlib import Path

from torchra.errors import InputError
from torchra.io.scenarios.schema import Site


def read_sites(path: Path, bearings: str | None) -> list[Site]:
    raise InputError(f"{path}: list the sites in [[sites]]")
