"""The files of HFSS, FEKO, NEC-2 and NGMN BASTA, written here for antennas whose patterns have closed forms."""

import json
import math
import sys
import zipfile

import numpy as np
import pytest
import torch
from support.pattern_files import dipole_fields, grid, lopsided, table, towards, written

from torchra import InputError, InputWarning
from torchra.io import load_pattern

pytestmark = pytest.mark.filterwarnings("error::torchra.InputWarning")
# The axes of a short dipole at each frequency. No mirror image of the wanted one, at 2.4 GHz, equals it.
DIPOLES = {2.6e9: np.array([0, 0, 1 + 0j]), 2.4e9: np.array([0.6, 0.48 + 0.36j, 0.28**0.5])}
DIRECTIONS = towards(np.arange(-170, 180, 37)[:, None], np.arange(-70, 71, 23))


def dipole(hertz):
    """theta, phi, the gain in dBi, and both fields in volts for 1 W."""
    theta, phi, *fields = dipole_fields(DIPOLES[hertz])
    level = 10 * np.log10(sum(abs(field) ** 2 for field in fields) + 1e-30)
    return theta, phi, level, *(field * (376.730313 / (2 * math.pi)) ** 0.5 for field in fields)


def ffd(frequencies=DIPOLES, mark=" "):
    text = f"0 180 19\n0 360 37\nFrequencies {len(frequencies)}\n".replace(" ", mark)
    for hertz in frequencies:
        theta, phi, _, along_theta, along_phi = dipole(hertz)
        parts = np.array([along_theta.real, along_theta.imag, along_phi.real, along_phi.imag])
        text += table(f"Frequency {hertz:e}", *parts[:, np.lexsort((phi, theta))], mark=mark)
    return text


def ffd_for_any_frequency():
    return "".join(line for line in ffd([2.4e9], ",").splitlines(True) if "Freq" not in line)


def ffe_block(hertz, kind="Gain", rows=slice(None), more=""):
    theta, phi, level, along_theta, along_phi = (column[rows] for column in dipole(hertz))
    names = ["Theta", "Phi", "Re(Etheta)", "Im(Etheta)", "Re(Ephi)", "Im(Ephi)", f"{kind}(Total)"]
    head = f"\n#Request Name: Far\n#Frequency:   {hertz:.8E}\n#No. of Theta Samples: 19\n"
    head += f"#No. of Phi Samples: {len(phi) // 19}\n{more}#No. of Header Lines: 1\n#  "
    head += "  ".join(f'"{name}"' for name in names)
    return table(head, theta, phi, along_theta.real, along_theta.imag, along_phi.real, along_phi.imag, level, mark="  ")


def ffe(*blocks):
    blocks = blocks or [ffe_block(2.6e9), ffe_block(2.4e9, rows=slice(19)), ffe_block(2.4e9)]
    return "##File Type: Far field\n##File Format: 8\n** A remark\n" + "".join(blocks)


def nec():
    lines = ["  - - - - COMMENTS - - - -", "VERTICAL", " - - - STRUCTURE SPECIFICATION - - -", "1 0.0 0.0 0.1 11"]
    for hertz in DIPOLES:
        lines += [f"   FREQUENCY= {hertz / 1e6:.4E} MHZ", " 1 6 1.0 0.0", "   - - - RADIATION PATTERNS - - -", ""]
        lines += [" - - ANGLES - -   - POWER GAINS -", " THETA PHI VERT. HOR. TOTAL AXIAL TILT SENSE"]
        for theta, phi, level, *fields in zip(*dipole(hertz), strict=True):
            polar = " ".join(f"{abs(field):.5E} {np.angle(field, deg=True):8.2f}" for field in fields)
            sense = "LINEAR" if level > -200 else ""
            lines.append(f"{theta:8.2f} {phi:8.2f} -999.99 -999.99 {level:8.2f} 0.0 0.0 {sense:6} {polar}")
        lines += ["", " - - - - NORMALIZED GAIN - - - -", " 0.00 0.00 -3.00"]
    return "\n".join(lines)


@pytest.mark.parametrize("make", [ffd, ffd_for_any_frequency, ffe, nec])
def test_a_simulated_dipole_has_its_gain_and_field(make, tmp_path):
    pattern = written(tmp_path, make(), frequency=2.4e9)
    axis = torch.tensor(DIPOLES[2.4e9])
    expected = 1.5**0.5 * (axis - DIRECTIONS * (DIRECTIONS * axis).sum(-1, keepdim=True))
    np.testing.assert_allclose(pattern.field(DIRECTIONS), expected, atol=2e-3)
    np.testing.assert_allclose(pattern(DIRECTIONS), expected.abs().square().sum(-1), atol=3e-3)
    assert pattern.frequency == (None if make is ffd_for_any_frequency else 2.4e9)


def test_a_directivity_is_lowered_by_the_stated_efficiency(tmp_path):
    pattern = written(tmp_path, ffe(ffe_block(2.4e9, "Directivity", more="#Efficiency: 0.6\n")))
    assert pattern.mean_gain == pytest.approx(0.6, abs=0.001)


def basta(system="SPCS_CW", listed=False, **changes):
    """The lopsided element, with a tenth of its power in the other polarization."""
    first = -90 if system in ("SPCS_CW", "SPCS_CCW") else 0
    phi, theta = grid(range(0, 360, 10), range(first, first + 181, 10))
    down = {"SPCS_Polar": theta - 90, "SPCS_Geo": 90 - theta}.get(system, theta)
    right = phi if system in ("SPCS_CW", "SPCS_Geo") else -phi
    loss = 8 - 10 * np.log10(lopsided(towards(right, down)))
    columns = {"MagAttenuationCo": loss - 10 * math.log10(0.9), "MagAttenuationCr": loss + 10}
    samplings = {"Theta_Sampling": [first, 10, first + 180], "Phi_Sampling": [0, 10, 350]}
    if listed:
        columns = {"Phi": phi, "Theta": theta, "MagAttenuationCo": loss + 3, "MagAttenuationTP": loss}
        samplings = dict.fromkeys(samplings)
    document = {
        "BASTA_AA_WP_version": "3.0",
        "Coordinate_System": system,
        "Frequency": {"value": 2.4, "unit": "GHz"},
        "Gain": {"value": 8, "unit": "dBi"},
        "Data_Set_Row_Structure": list(columns),
        "Data_Set": np.transpose(list(columns.values())).round(3).tolist(),
    }
    return json.dumps(document | samplings | changes, indent=1 if listed else None)


EIRP = {"Gain": None, "EIRP": {"value": 48, "unit": "dBm"}, "Configured_Output_Power": {"value": 10, "unit": "W"}}


@pytest.mark.parametrize(
    "keys",
    [
        {"system": "SPCS_CW"},
        {"system": "SPCS_CCW", "Gain": {"value": 5.85, "unit": "dBd"}},
        {"system": "SPCS_Polar", "listed": True},
        {"system": "SPCS_Geo", **EIRP},
    ],
)
def test_basta_in_each_coordinate_system(keys, tmp_path):
    pattern = written(tmp_path, basta(**keys))
    directions = towards(np.arange(-60, 61, 7)[:, None], np.arange(-50, 51, 9))
    np.testing.assert_allclose(pattern(directions), lopsided(directions), rtol=0.01, atol=1e-3)
    assert pattern.frequency == 2.4e9


def test_basta_with_no_gain_is_told(tmp_path):
    with pytest.warns(InputWarning, match="no gain.* pattern_peak_dbi"):
        written(tmp_path, basta(Gain=None))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: ffd().rsplit("\n", 5)[0], "699 rows, .* need 703"),
        (lambda: ffd([2.4e9]).replace("cies 1", "cies 2"), "1 different frequencies, where 2"),
        (lambda: ffd([2.4e9]) + "1 2 x 4", "line 708: four field values"),
        (lambda: ffd([2.4e9]) + "1 2 1e200 4", "line 708: four field values"),
        (lambda: ffe().rsplit("\n", 5)[0], "699 of 703 rows"),
        (lambda: ffe(ffe_block(2.4e9, "RCS")), "radar cross section"),
        (lambda: ffe().replace('"Theta"  "Phi"', '"U"  "V"'), "spherical"),
        (lambda: ffe(ffe_block(2.4e9), ffe_block(2.6e9).replace("2.60000000E", "2.4E")), "different rows"),
        (lambda: nec().split("FREQUENCY")[0], "add an RP card"),
        (lambda: nec().rsplit("\n", 100)[0], "cut off"),
        (lambda: nec().replace(" 1 6 1.0 0.0", "PLANE WAVE - THETA: 90"), "radar cross"),
        (lambda: basta()[:-100], "not whole JSON"),
        (lambda: basta(Phi_Sampling=[0, 5, 355]), "684 rows, .* need 1368"),
        (lambda: basta(Frequency={"value": 2400, "unit": "Mc"}), "Frequency is 2400 'Mc'"),
        (lambda: basta(Phi_Sampling=None), "wrong kind"),
        (lambda: basta(Coordinate_System="SPCS_Polar"), "correct its Coordinate_System"),
        (lambda: basta(Data_Set=[[1, 2], [3]]), "row 2 is not 2 numbers"),
        (lambda: basta(Data_Set_Row_Structure=["PhaseCo", "PhaseCr"]), "lacks 'MagAttenuationCo'"),
    ],
)
def test_bad_files(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        written(tmp_path, text(), frequency=2.4e9)


OTHER_TEXTS = {
    "Wireless InSite": "begin_<parameters>\nformat free\nend_<parameters>\n0 0 1 1 0 0\n",
    "TICRA .cut": "Field data in cuts\n -0.18E+03  0.5E+01  73  0.0E+00  3  1  2\n 0.1E+01 0.0 0.0 0.0\n",
    "TICRA .grd": "Field data in grid\n++++\n1\n 1 3 2 7\n 0 0\n",
    "TICRA .sph": "A program\nA horn\n  360  72  20  3\nRotation angles = (0, 0, 0)\n",
    "NSMA": "REVNUM:,NSMA WG16.99.050\nANTMAN:,A maker\n",
    "Atoll": "Name\tGain (dBi)\tPattern\nPanel\t17\t2 0 0 360 0 0 1 0.1\n",
    "EDX": "'Panel', 17.0, 2\n0, 0.0\n1, -0.1\n999\n",
    "Radio Mobile": "0\n" + "-1.5\n" * 719,
    "Touchstone": "! A patch\n# GHz S MA R 50\n2.4 0.1 30\n",
    "NEC input": "CM dipole\nCE\nGW 1 11 0 0 -1 0 0 1 0.001\nGE 0\n",
    "XML": '<?xml version="1.0"?>\n<Antenna/>',
    "JSON that is not": json.dumps({"gain": [0.5] * 50_000}),
    "MATLAB .mat": "MATLAB 5.0 MAT-file",
    "binary file": "\x01\x02\x00\x03\x04",
    "no pattern": "x" * 200_000,
    "format is unknown": "Version 2\n1 2 3 4 5\n6 7\n",
}


@pytest.mark.parametrize("name", OTHER_TEXTS)
def test_other_formats_are_named_with_those_that_are_read(name, tmp_path):
    with pytest.raises(InputError, match=f"{name}.*torchra reads MSI .* BASTA"):
        written(tmp_path, OTHER_TEXTS[name])


@pytest.mark.parametrize(("member", "name"), [("a.paf", "pafx"), ("xl/workbook.xml", "as CSV"), ("a.msi", "unpack")])
def test_archives_are_named_by_their_members(member, name, tmp_path):
    with zipfile.ZipFile(tmp_path / "antenna", "w") as archive:
        archive.writestr(member, "text")
    with pytest.raises(InputError, match=name):
        load_pattern(tmp_path / "antenna")


def test_the_extension_names_only_a_file_that_cannot_be_read(tmp_path):
    path = tmp_path / "antenna.pat"
    path.write_text(ffd([2.4e9]))
    assert load_pattern(path).peak_gain == pytest.approx(1.5, abs=0.01)
    path.write_text("Panel 17 2\n0 0.0\n")
    with pytest.raises(InputError, match="probably an EDX"):
        load_pattern(path)


@pytest.mark.parametrize(("many_lines", "is_terminal"), [(100, True), (100, False), (10_000, True)])
def test_only_a_large_file_on_a_terminal_shows_progress(many_lines, is_terminal, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torchra.io.patterns.progress._MANY_LINES", many_lines)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    written(tmp_path, ffd([2.4e9]))
    printed = capsys.readouterr()
    assert ("reading antenna.dat" in printed.err) == (is_terminal and many_lines == 100)
    assert not printed.out
