"""Finding out whether Sionna RT can trace on this machine."""

import subprocess
import sys
import tempfile

from torchra.errors import require

_TRIAL = """
import sionna.rt as rt

scene = rt.load_scene(rt.scene.simple_reflector)
scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
scene.add(rt.Transmitter("mast", position=[-1, 0, 1]))
scene.add(rt.Receiver("user", position=[1, 0, 1]))
rt.PathSolver()(scene, max_depth=1, samples_per_src=1000, max_num_paths_per_src=1000).cir(out_type="numpy")
"""
_INSTALL_SIONNA = 'install it in the torchra checkout with pip install ".[sionna]"'
_INSTALL_LLVM = (
    "without a GPU it needs a recent LLVM, so install LLVM 19 (on Debian, libllvm19) and set DRJIT_LIBLLVM_PATH to its "
    "libLLVM-19.so"
)
_MAX_CAUSE_LENGTH = 160


def require_sionna() -> None:
    """Raises an `InputError` with the cause and the cure if Sionna RT cannot trace here. It takes a few seconds.

    With an old LLVM, Sionna imports and then aborts the process in its first trace. So another process tries one.
    """
    # An abort may leave a core file in the working folder.
    with tempfile.TemporaryDirectory() as folder:
        trial = subprocess.run(
            [sys.executable, "-c", _TRIAL], cwd=folder, capture_output=True, text=True, errors="replace"
        )
    lines = trial.stderr.strip().splitlines() or [f"exit code {trial.returncode}"]
    about_llvm = [line for line in lines if "LLVM" in line]
    cause = about_llvm[0] if about_llvm else lines[-1]
    cure = _INSTALL_SIONNA if cause.startswith("ModuleNotFoundError") else _INSTALL_LLVM
    require(trial.returncode == 0, f"Sionna RT cannot trace here ({cause[:_MAX_CAUSE_LENGTH]}); {cure}")
