"""Tests of a ray tracer skip where it cannot run, except under CI, where they fail."""

import importlib
import os

import pytest
from filelock import FileLock

from torchra import InputError
from torchra.io.tracers.sionna_check import require_sionna


def skip_or_fail(reason):
    if os.environ.get("CI", "").lower() in ("", "0", "false"):
        pytest.skip(reason)
    pytest.fail(reason, pytrace=False)


def needs_deepmimo(module="deepmimo"):
    try:
        return importlib.import_module(module)
    except ImportError as error:
        skip_or_fail(f'DeepMIMO cannot be imported ({error}); install it with pip install ".[deepmimo]"')


def through_deepmimo(paths, scene):
    """The trace as a DeepMIMO dataset. It is written into the working folder."""
    deepmimo = needs_deepmimo()
    from deepmimo.exporters.sionna_exporter import sionna_exporter

    solver = {"max_depth": 2, "samples_per_src": 50_000, "max_num_paths_per_src": 1_000_000, "synthetic_array": True}
    solver |= {"los": True, "specular_reflection": True, "diffuse_reflection": False, "refraction": False}
    sionna_exporter(scene, paths, solver, "canyon")
    return deepmimo.load(deepmimo.convert("canyon", overwrite=True, vis_scene=False))


def sionna_fault(folder):
    """Why Sionna cannot trace, or "". The first process that asks leaves the answer in `folder` for the others."""
    answer = folder / "sionna-fault.txt"
    with FileLock(folder / "sionna-fault.lock"):
        if not answer.exists():
            fault = ""
            try:
                require_sionna()
            except InputError as error:
                fault = str(error)
            answer.write_text(fault, encoding="utf-8")
        return answer.read_text(encoding="utf-8")
