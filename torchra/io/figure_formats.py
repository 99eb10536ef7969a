"""The file formats in which figures are written."""

from collections.abc import Sequence

from torchra.errors import require, require_choice

FIGURE_FORMATS = ("png", "pdf", "svg")
Formats = str | Sequence[str] | None


def figure_formats(given: Formats, *, has_folder: bool = True) -> tuple[str, ...]:
    """The checked argument `figures`: one format, a list, or several with commas between them. The default is PNG."""
    if given is None:
        return ("png",)
    require(has_folder, 'figures is the format of the files in `out`; give that too, or use .plot().savefig("x.pdf")')
    listed = given.split(",") if isinstance(given, str) else given
    require(isinstance(listed, Sequence) and bool(listed), f"figures names one or more of {', '.join(FIGURE_FORMATS)}")
    names = [str(name).strip().lower().removeprefix(".") for name in listed]
    for name in names:
        require_choice("figure format", name, FIGURE_FORMATS)
    return tuple(dict.fromkeys(names))


def figure_files(*stems: str) -> list[str]:
    """Every name that the figures called `stems` may have."""
    return [f"{stem}.{suffix}" for stem in stems for suffix in FIGURE_FORMATS]
