"""Formats that are not read. They are recognized so that a sound file is not called damaged."""

import re
import zipfile
from pathlib import Path

from torchra.errors import InputError

FORMATS_READ = (
    "torchra reads MSI Planet files, CST's .ffs and text exports, HFSS's .ffd, FEKO's .ffe, NEC-2 output, NGMN BASTA "
    "JSON, and text tables of theta, phi and dBi"
)
_SPREADSHEET = "a spreadsheet (save its table as CSV)"
_PAFX = "a Planet .pafx archive"
_NUMBER = r"[+-]?\d++(?:[.,]\d*+)?(?:e[+-]?\d+)?"
# Each format's name, its extensions, and what its text shows near the start.
_FORMATS = (
    ("a Wireless InSite .uan file", ".uan", r"^\W*begin_<parameters>"),
    ("a TICRA .cut file", ".cut", rf"\A.*\n *(?:{_NUMBER} +){{2}}\d+ +{_NUMBER} +-?\d +[12] +[23] *\n *{_NUMBER}"),
    ("a TICRA .grd file", ".grd", r"^\+{4} *\n *1 *\n(?: *-?\d+){4} *$"),
    ("a TICRA .sph file of spherical waves", ".sph .swe", r"\A.*\n.*\n(?: +\d+){4,5} *\n.*(?:rotation|frequency)"),
    ("an NSMA .adf file", ".adf .nsma .nsm", r"^(?:revnum|antman|patcut):"),
    ("an Atoll antenna table", "", r"(?:^|[\t;,\"])2 0 0 360 0 "),
    ("an EDX .pat file", ".pat", rf"\A\s*['\"].*['\"][ ,]+{_NUMBER}[ ,]+[12] *\n *{_NUMBER}[ ,]+{_NUMBER} *\n"),
    ("a Radio Mobile .ant file", ".ant", rf"\A(?: *{_NUMBER} *\n){{359}}"),
    ("a Touchstone file of S-parameters, with no pattern", ".s1p .s2p .s3p .s4p .ts", r"^# *[kmg]?hz +[syz] +\w\w\b"),
    ("a NEC input deck (run NEC, and give its output)", ".nec", r"^g[wh][ \t,]+\d[\s\S]*^ge\b"),
    ("an STK antenna file", "", r"\Astk\.v\.\d"),
    ("a WinProp pattern file", ".apa .apb .aha .ahb .ava .avb", ""),
    (_PAFX, ".pafx", ""),
    ("an XML file, such as Planet's .paf or ASSET's", ".xml .paf", r"\A\s*<[?a-z]"),
    ("JSON that is not an NGMN BASTA pattern", ".json", r"\A\s*(?:\{\s*[\"}]|\[\s*[\[{])"),
    ("a PDF document", ".pdf", r"\A%pdf"),
    (_SPREADSHEET, ".xls .xlsx .xlsm .xlsb .ods", ""),
)
_BINARY_STARTS = {
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"MATLAB": "a MATLAB .mat file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy .npy file",
    b"\x1f\x8b": "a gzip archive (unpack it)",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
}
# By how the name of a member ends.
_ARCHIVES = {".paf": _PAFX, "workbook.xml": _SPREADSHEET, "workbook.bin": _SPREADSHEET, "content.xml": _SPREADSHEET}


class UnknownFormatError(InputError):
    """A text is not even the start of a table of a pattern."""


def refusal(path: Path, name: str) -> InputError:
    return InputError(f"{path}: this is {name}, which is not read; {FORMATS_READ}")


def name_by_text(text: str) -> str | None:
    head = text[:50_000]
    flags = re.IGNORECASE | re.MULTILINE
    return next((name for name, _, sign in _FORMATS if sign and re.search(sign, head, flags)), None)


def name_by_extension(path: Path) -> str | None:
    """Only a guess, for a file that cannot be read: MSI files, for one, are also called .ant and .pat."""
    return next((f"probably {name}" for name, endings, _ in _FORMATS if path.suffix.lower() in endings.split()), None)


def name_of_binary(path: Path) -> str:
    with path.open("rb") as stream:
        head = stream.read(8)
    if not head.startswith(b"PK"):
        known = next((name for start, name in _BINARY_STARTS.items() if head.startswith(start)), None)
        return known or name_by_extension(path) or "a binary file of an unknown format"
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member.lower() for member in archive.namelist()]
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        members = []
    known = next((name for ending, name in _ARCHIVES.items() for member in members if member.endswith(ending)), None)
    return known or name_by_extension(path) or "a zip archive (unpack it)"
