"""Scenario files, pattern files, run folders and ray tracers."""

from torchra.io.patterns.load import load_pattern
from torchra.io.runs.run import Run, load_run, save_run
from torchra.io.tracers.deepmimo import from_deepmimo
from torchra.io.tracers.sionna import from_sionna
from torchra.io.tracers.sionna_check import require_sionna

__all__ = ["Run", "from_deepmimo", "from_sionna", "load_pattern", "load_run", "require_sionna", "save_run"]
