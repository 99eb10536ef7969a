"""The keys that `--set` and `--vary` take, such as `radio.power_dbm`."""

import difflib

from torchra.io.scenarios.schema import SECTIONS

# No dotted key reaches into a list, and only torchra writes the other two sections.
_NOT_SET = ("sites", "drops", "slice", "channel")
DOTTED_KEYS = tuple(
    f"{section}.{name}" for section, model in SECTIONS.items() if section not in _NOT_SET for name in model.model_fields
)


def is_scenario_key(key: str) -> bool:
    """Whether `key` is meant for a scenario. Its section may still not have it."""
    section, dot, _ = key.lower().partition(".")
    return section == "sites" or (bool(dot) and section in SECTIONS)


def cure_for_bare_key(key: str) -> str:
    """What to write in place of a `key` that names no section."""
    names = [dotted.partition(".")[2] for dotted in DOTTED_KEYS]
    key = key.lower()
    # People leave out the unit, as in "power" for power_dbm.
    nearest = [name for name in names if key == name] or [name for name in names if key == name.rpartition("_")[0]]
    nearest = nearest or difflib.get_close_matches(key, names, n=1, cutoff=0.7)
    meant = [f"'{dotted}'" for dotted, name in zip(DOTTED_KEYS, names, strict=True) if name in nearest[:1]]
    return f"did you mean {' or '.join(meant)}?" if meant else "write it like radio.power_dbm"
