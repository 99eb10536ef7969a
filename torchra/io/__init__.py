"""Scenario files, run folders and ray tracers."""

from torchra.io.deepmimo import from_deepmimo
from torchra.io.run import Run, load_run, save_run
from torchra.io.sionna import from_sionna

__all__ = ["Run", "from_deepmimo", "from_sionna", "load_run", "save_run"]
