"""`torchra.io.load_pattern`, and the form in which a run folder keeps a pattern."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchra.errors import InputError, InputWarning, require
from torchra.io.array_files import ArrayFile
from torchra.io.limits import MAX_PATTERN_BYTES
from torchra.io.output import atomic
from torchra.io.patterns import basta, columns, ffd, ffe, ffs, nec, other_formats
from torchra.io.patterns.samples import Samples, without_loss
from torchra.io.text import NotTextError, read_text
from torchra.model.antennas.tabulated import TabulatedPattern

# The formats of a whole sphere, each under the test that recognizes it. Any other text is an MSI file or a table.
_READERS = {
    basta.is_basta: basta.read_basta,
    ffs.is_ffs: ffs.read_ffs,
    ffe.is_ffe: ffe.read_ffe,
    nec.is_nec: nec.read_nec,
    ffd.is_ffd: ffd.read_ffd,
}
# No antenna has a mean gain above 1, but a sphere that is rebuilt from two cuts may be a few dB off.
_MOST_MEAN_GAIN = 2.0
# Few antennas lose three quarters of their power.
_LEAST_MEAN_GAIN = 0.25
# A peak this near to 0 dBi is suspect, unless the antenna is about isotropic.
_NORMALIZED_DB, _LOSSLESS_MEAN_GAIN = 0.1, 0.9
_FREQUENCY_RATIO = 1.15
# A beam that peaks this far off the boresight, and leaves it this much lower, suggests other axes.
_FAR_PEAK_COSINE, _WEAK_BORESIGHT = 0.35, 0.25


class _Reading(NamedTuple):
    pattern: TabulatedPattern
    is_msi: bool = False
    is_relative: bool = False


def load_pattern(
    path: str | os.PathLike[str],
    *,
    boresight: str | None = None,
    up: str | None = None,
    clockwise: bool = True,
    frequency: float | None = None,
    peak_dbi: float | None = None,
) -> TabulatedPattern:
    """Reads an antenna pattern file (docs/hardware.md). Its content shows its format, whatever its extension.

    Args:
        path: The file.
        boresight: For a grid of theta and phi, the file's axis that is the element's boresight, such as "+x".
        up: For such a grid, the file's axis that is the element's up direction, such as "+z".
        clockwise: For an MSI file, whether its azimuth runs clockwise as seen from above.
        frequency: The carrier in Hz. Of several frequencies the nearest is read, and one far from it gets a warning.
        peak_dbi: The peak gain in dBi, to which the pattern is scaled. Give it for a normalized pattern or a raw level.

    Returns:
        A `pattern` for `load_scenario`. It maps directions (..., 3) in the element's frame to linear power gains (...).
    """
    file = Path(path)
    require(
        peak_dbi is None or (isinstance(peak_dbi, Real) and abs(peak_dbi) <= 80),
        f"{file}: peak_dbi is {peak_dbi!r}; give a number from -80 to 80",
    )
    if file.suffix.lower() == ".npz":
        require(
            (boresight, up, clockwise) == (None, None, True),
            f"{file}: a saved pattern has fixed axes; leave out the options for them",
        )
        return _with_peak(_read_saved(file), peak_dbi)
    reading = _read_text_file(file, boresight, up, clockwise, frequency)
    pattern = _with_peak(reading.pattern, peak_dbi)
    level_doubts = _level_doubts(pattern, reading.is_relative) if peak_dbi is None else ()
    for doubt in (*level_doubts, *_doubts(pattern, frequency, reading.is_msi)):
        warnings.warn(f"{file}: {doubt}", InputWarning, stacklevel=2)
    return pattern


def _read_text_file(
    path: Path, boresight: str | None, up: str | None, clockwise: bool, frequency: float | None
) -> _Reading:
    # These need SciPy's interpolation, which a scenario without a pattern file should not wait for.
    from torchra.io.patterns import msi, sphere

    try:
        text = read_text(path, MAX_PATTERN_BYTES).replace("\xa0", " ").replace("\u2212", "-")
    except NotTextError:
        raise other_formats.refusal(path, other_formats.name_of_binary(path)) from None
    lines = text.split("\n")
    read = next((read for accepts, read in _READERS.items() if accepts(lines)), None)
    if read is None and msi.is_msi(lines):
        require(
            boresight is None and up is None,
            f"{path}: the MSI format defines the boresight and the up direction; leave out those options",
        )
        return _Reading(msi.read_msi(path, lines, clockwise), is_msi=True)
    if read is None and (name := other_formats.name_by_text(text)):
        raise other_formats.refusal(path, name)
    samples = (read or _read_table)(path, lines, frequency)
    require(clockwise, f"{path}: the option clockwise is for MSI files; give this one's boresight and up")
    if samples.is_relative:
        samples = without_loss(samples)
    pattern = sphere.tabulate(path, samples, sphere.element_axes(boresight or samples.boresight, up))
    return _Reading(pattern, is_relative=samples.is_relative)


def _read_table(path: Path, lines: Sequence[str], frequency: float | None) -> Samples:
    try:
        return columns.read_columns(path, lines, frequency)
    except other_formats.UnknownFormatError as error:
        if name := other_formats.name_by_extension(path):
            raise other_formats.refusal(path, name) from None
        raise InputError(f"{error}; {other_formats.FORMATS_READ}") from None


def _with_peak(pattern: TabulatedPattern, peak_dbi: float | None) -> TabulatedPattern:
    if peak_dbi is None:
        return pattern
    scale = math.sqrt(10 ** (peak_dbi / 10) / pattern.peak_gain)
    return TabulatedPattern(scale * pattern.table, pattern.name, pattern.frequency)


def _level_doubts(pattern: TabulatedPattern, is_relative: bool) -> Iterator[str]:
    """Why the file's level may not be a gain in dBi."""
    cure = "give the antenna's real peak gain as pattern_peak_dbi (peak_dbi in load_pattern)"
    peak_dbi = 10 * math.log10(pattern.peak_gain)
    is_normalized = abs(peak_dbi) < _NORMALIZED_DB and pattern.mean_gain < _LOSSLESS_MEAN_GAIN
    if is_relative:
        yield (
            f"it holds field strengths or relative levels and no gain, so the antenna is taken to have no loss, with a "
            f"peak of {peak_dbi:.1f} dBi; {cure}"
        )
    elif is_normalized or pattern.mean_gain < _LEAST_MEAN_GAIN:
        yield (
            f"it peaks at {peak_dbi:z.1f} dBi, which is {-10 * math.log10(pattern.mean_gain):.1f} dB less than the "
            f"same beam with no loss, so it may be normalized or a raw level, and rates would be too low; {cure}"
        )


def _doubts(pattern: TabulatedPattern, carrier: float | None, is_msi: bool) -> Iterator[str]:
    stated = pattern.frequency
    if carrier and stated and abs(math.log(stated / carrier)) > math.log(_FREQUENCY_RATIO):
        yield f"it is for {stated / 1e9:g} GHz, but the carrier is {carrier / 1e9:g} GHz; check radio.frequency_ghz"
    if pattern.mean_gain > _MOST_MEAN_GAIN:
        yield (
            f"its gain averages {pattern.mean_gain:.1f} over the sphere, where a real antenna has at most 1, so rates "
            "will be too high; check its unit and pattern_peak_dbi, and that it is not the envelope of many beams"
        )
    ahead = float(pattern(torch.tensor([0.0, 0.0, 1.0], device="cpu")))
    if pattern.peak_direction[2] < _FAR_PEAK_COSINE and ahead < _WEAK_BORESIGHT * pattern.peak_gain:
        cure = "name the file's axes with pattern_boresight and pattern_up"
        if is_msi:
            cure = "shift the file's angles so that the beam is at 0"
        off_deg = math.degrees(math.acos(pattern.peak_direction[2]))
        yield f"its beam peaks {off_deg:.0f} degrees off the boresight; if that is not meant, {cure}"


def write_pattern(path: Path, pattern: TabulatedPattern) -> None:
    name = np.frombuffer(pattern.name.encode(errors="replace"), np.uint8)
    with atomic(path) as partial, partial.open("wb") as stream:
        np.savez_compressed(stream, table=pattern.table, frequency_hz=pattern.frequency or 0.0, name=name)


def _read_saved(path: Path) -> TabulatedPattern:
    file = ArrayFile(path, MAX_PATTERN_BYTES)
    if "table" not in file.shapes:
        raise other_formats.refusal(path, "a NumPy .npz file that torchra did not save")
    fault = f"{path}: this is not a pattern that torchra saved; restore it"
    shape = file.shapes.get("table") or ()
    require(len(shape) == 3 and min(shape[:2]) >= 4 and shape[1] % 2 == 0 and shape[2] in (1, 7), fault)
    require(file.shapes.get("frequency_hz") == () and "name" in file.shapes, fault)
    arrays = file.read(["table", "frequency_hz", "name"])
    require(bool(np.isfinite(arrays["table"]).all() and arrays["table"][..., 0].any()), fault)
    name = arrays["name"].tobytes().decode(errors="replace")
    return TabulatedPattern(arrays["table"], name, float(arrays["frequency_hz"]) or None)
