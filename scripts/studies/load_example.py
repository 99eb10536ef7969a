"""Gives a study the functions of a script in examples/."""

import importlib.util
from types import ModuleType

from study_page import ROOT


def load_example(name: str) -> ModuleType:
    """Loads it by its path, because a study may have the same name as its example."""
    spec = importlib.util.spec_from_file_location(f"examples.{name}", ROOT / "examples" / f"{name}.py")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
