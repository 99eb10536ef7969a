"""Pattern files of our own making, in the forms in which vendors and simulators write them."""

import math
import shutil

import numpy as np
import pytest
import torch
from support import oracle
from support.own_parts import ONE_USER, PEAK_SNR
from support.pattern_files import dbi, dipole_fields, grid, lopsided, on_sphere, table, towards, written
from torch.testing import assert_close

import torchra
from torchra import InputError, InputWarning
from torchra.io import load_run
from torchra.model import tr38901

pytestmark = pytest.mark.filterwarnings("error::torchra.InputWarning")
ANGLES = np.arange(360)


def signed(degrees):
    return (degrees + 180) % 360 - 180


# A split beam: 17 dBi, 30 degrees to the right and 8 degrees down.
ACROSS = np.minimum(12 * (signed(ANGLES - 30) / 40) ** 2, 25).round(2)
UPRIGHT = np.minimum(12 * (signed(ANGLES - 8) / 7) ** 2, np.where(abs(signed(ANGLES)) <= 90, 20, 31)).round(2)
MSI = "NAME split\nFREQUENCY 2400\nGAIN 14.85\nHORIZONTAL_BEAMWIDTH 40\n" + "".join(
    f"{name} 360\n" + "".join(f"{angle}.0 {loss}\n" for angle, loss in enumerate(cut))
    for name, cut in (("HORIZONTAL", ACROSS), ("VERTICAL", UPRIGHT))
)


def sideways():
    cuts = {"HORIZONTAL": np.roll(ACROSS, 60), "VERTICAL": UPRIGHT}
    return "GAIN 14.85\n" + "".join(table(name, ANGLES, cut, mark=" ") for name, cut in cuts.items())


def test_both_cuts_of_a_split_beam_come_back(tmp_path):
    pattern, front = written(tmp_path, MSI), np.arange(-89, 90)
    np.testing.assert_allclose(dbi(pattern, ANGLES, 8), 17 - ACROSS, atol=0.01)
    np.testing.assert_allclose(dbi(pattern, 30, front), 17 - UPRIGHT[front], atol=0.01)
    back = front[abs(front - 8) > 8]
    np.testing.assert_allclose(dbi(pattern, 210, back), 17 - UPRIGHT[180 - back], atol=0.01)
    for pole in (89.99, -89.99):
        assert np.ptp(dbi(pattern, ANGLES, pole)) < 0.2
    assert dbi(pattern, ANGLES[:, None] + 0.3, front + 0.4).max() < 17.01
    np.testing.assert_allclose(dbi(written(tmp_path, MSI, clockwise=False), -ANGLES, 8), 17 - ACROSS, atol=0.01)
    directions = towards([25.3, 100.2, 180, -179.9], [6.7, -40.1, 3.2, 80.5]).requires_grad_()
    assert torch.autograd.gradcheck(pattern, directions)
    assert torch.autograd.gradgradcheck(pattern, directions)


FORMS = {
    "dBi": lambda text: text.replace("14.85", "17dBi"),
    "unit first": lambda text: text.replace("GAIN 14.85", "Gain (dBi): 17"),
    "decimal commas": lambda text: text.replace(".", ",").replace(" ", "\t").replace("\n", "\r\n"),
    "semicolons": lambda text: text.lower().replace(".", ",").replace(" ", ";"),
    "commas": lambda text: text.replace(" ", ","),
    "quoted": lambda text: "\n".join(
        ",".join(f'"{x}"' for x in row.split()) for row in text.replace(".", ",").split("\n")
    ),
    "fused heading": lambda text: text.replace("HORIZONTAL 360\n0.0", "HORIZONTAL 3600"),
    "gains": lambda text: text.replace(".0 ", ".0 -"),
    "no counts, and a remark": lambda text: text.replace(" 360\n", "\n\n") + "END\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_other_spellings_give_the_same_pattern(form, tmp_path):
    found, expected = written(tmp_path, FORMS[form](MSI), "utf-16"), written(tmp_path, MSI)
    np.testing.assert_allclose(found.table, expected.table, rtol=1e-6)
    assert found.frequency == 2.4e9


def plain_csv():
    theta, phi = grid()
    return table("theta,phi,dBi", theta, phi, 10 * np.log10(lopsided(on_sphere(theta, phi))))


def with_remarks():
    return plain_csv().replace("\n", ",,port one\n").replace("dBi,,port one", "dBi,,remark")


def hfss():
    theta, phi = grid(range(-180, 181, 10), range(0, 181, 10))
    heading = '"Freq [GHz]","Phi [deg]","Theta [deg]","GainTheta []","GainTotal []"'
    rows = [(f + 0 * phi, phi, theta, 0 * phi, lopsided(on_sphere(theta, phi)) * 2.4 / f) for f in (2.4, 5)]
    return table(heading, *np.concatenate(rows, 1))


def hfss_wide():
    theta, phis = np.arange(0, 181, 10), range(0, 361, 10)
    heading = ",".join(['"Theta [deg]"', *(f"\"dB(GainTotal) [] - Freq='2.4GHz' Phi='{phi}deg'\"" for phi in phis)])
    return table(heading, theta, *(10 * np.log10(lopsided(on_sphere(theta, phi + 0 * theta))) for phi in phis))


def matlab():
    elevation, azimuth = grid(range(-90, 91, 10), range(-180, 181, 10))
    return table(
        "Azimuth;Elevation;Directivity",
        azimuth,
        elevation,
        10 * np.log10(lopsided(towards(-azimuth, -elevation))),
        mark=";",
    ).replace(".", ",")


def facing_x():
    theta, phi = grid()
    x, y, z = on_sphere(theta, phi).T
    return table(
        "# Phi (rad)  Theta (rad)  Gain (dBi)",
        *np.radians([phi, theta]),
        10 * np.log10(lopsided(np.stack([-y, -z, x], -1))),
        mark=" ",
    )


@pytest.mark.parametrize("make", [plain_csv, with_remarks, hfss, hfss_wide, matlab, facing_x])
def test_grids(make, tmp_path):
    pattern = written(tmp_path, make(), frequency=2.4e9, **({"boresight": "x"} if make is facing_x else {}))
    directions = towards(np.arange(-60, 61, 7)[:, None], np.arange(-50, 51, 9))
    np.testing.assert_allclose(pattern(directions), lopsided(directions), rtol=0.01, atol=1e-3)


def ffs(polarization=(0, 1, 0)):
    theta, phi, *fields = dipole_fields(polarization)
    volts = [part * (376.730313 / (4 * math.pi)) ** 0.5 for field in fields for part in (field.real, field.imag)]
    head = "// CST Farfield Source File\n\n// #Frequencies\n1\n\n// Radiated/Accepted/Stimulated Power , Frequency\n"
    head += "0.4\n0.45\n0.5\n3.5e9\n\n// >> Total #phi samples, total #theta samples\n37 19\n\n"
    return table(
        head + "// >> Phi, Theta, Re(E_Theta), Im(E_Theta), Re(E_Phi), Im(E_Phi):", phi, theta, *volts, mark="  "
    )


def cst_text(polarization):
    theta, phi, *fields = dipole_fields(polarization)
    levels = [10 * np.log10(sum(abs(x) ** 2 for x in some) + 1e-20) for some in (fields, fields[:1], fields[1:])]
    heading = (
        "Theta [deg.]  Phi   [deg.]  Abs(Gain)[dBi   ]   Abs(Theta)[dBi   ]  Phase(Theta)[deg.]  Abs(Phi  )[dBi   ]"
    )
    heading += "  Phase(Phi  )[deg.]\n" + "-" * 100
    phases = np.angle(fields, deg=True)
    return table(heading, theta, phi, levels[0], levels[1], phases[0], levels[2], phases[1], mark="   ")


@pytest.mark.parametrize("make", [ffs, cst_text])
def test_complex_fields_give_the_channel_of_crossed_dipoles(make, tmp_path):
    polarization = np.array([0.6j, 0.8, 0])
    scenario = oracle.traced(tmp_path, drops=1, array__polarization="vertical", array__shape=[1, 1])
    scenario = scenario.with_pattern(written(tmp_path, make(polarization)))
    pose, boresights = oracle.random_geometry(scenario)
    dipole = (pose @ torchra.model.geometry.frames.element_frames(boresights[:, 0]))[0].numpy() @ polarization
    x, y, z = scenario.drops.direction[0].numpy().transpose(2, 0, 1)
    theta, phi = np.degrees(np.arccos(z)), np.degrees(np.arctan2(y, x))
    along = [1.5**0.5 * hat @ dipole for hat in (on_sphere(theta + 90, phi), on_sphere(90 + 0 * theta, phi + 90))]
    expected = (scenario.drops.gain[0].numpy() * along[0] + scenario.drops.gain_h[0].numpy() * along[1]).sum(-1)
    np.testing.assert_allclose(scenario.batch().channel(pose, boresights)[0, :, 0], expected, rtol=2e-3)


@pytest.mark.parametrize("scheme", ["pose", "boresight"])
def test_the_start_aims_the_peak_and_the_solve_reaches_it(scheme, tmp_path):
    array = {"shape": [1, 1], "normal": [1, 1, -1], "max_steer_deg": 80}
    scenario, seen = (
        torchra.load_scenario({"array": array, "drops": [{"users_m": ONE_USER}]}, pattern=written(tmp_path, MSI)),
        [],
    )
    solution = torchra.solve(scenario, scheme=scheme, effort=0.1, observer=seen.append)
    for rate in (seen[0].wsr, solution.wsr):
        assert 10 * math.log10((2 ** rate.item() - 1) / (PEAK_SNR / 162)) == pytest.approx(17, abs=0.02)


def test_the_3gpp_element_as_a_table_gives_its_rate(tmp_path):
    theta, phi = grid(range(0, 181, 5), range(0, 360, 5))
    pattern = written(tmp_path, table("theta,phi,dBi", theta, phi, 10 * tr38901(on_sphere(theta, phi)).log10()))
    built_in = oracle.scenario(2, array__pattern="tr38901", array__max_roll_deg=180)
    solution = torchra.solve(built_in.with_pattern(pattern), effort=0.3)
    oracle.assert_sound(solution.scenario, solution)
    rates = built_in.batch().rates(**solution.geometry, beamformers=solution.beamformers)
    assert_close(rates.sum(-1), solution.wsr, rtol=1e-3, atol=0)


def test_a_run_opens_without_the_file_and_a_sweep_tells_files_apart(cli, tmp_path):
    shutil.copy(oracle.ROOT / "examples/sector.msi", "a.msi")
    flags = ["--set", "array.pattern_file=a.msi", "--set", "random.drops=1", "--effort", 0.02]
    flags += ["--set", "array.max_roll_deg=180"]
    assert cli("solve", *flags, "--out", "run")[0] == 0
    (tmp_path / "b").mkdir()
    (tmp_path / "b/a.msi").write_text(MSI)
    (tmp_path / "a.msi").unlink()
    run = load_run("run")
    oracle.assert_sound(run.scenario, run.solution)
    assert run.solution.plot().axes[4].get_title(loc="left").endswith("\n16.9 dBi at 0° right, 6° down")
    shutil.copy(oracle.ROOT / "examples/sector.msi", "a.msi")
    assert len(set(torchra.sweep(run.scenario, {"array.pattern_file": ["a.msi", "b/a.msi"]}, "random")["wsr"])) == 2


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (lambda: MSI.replace("GAIN 14.85\n", ""), {}, "line 4: there is no GAIN"),
        (lambda: MSI.replace("14.85", "dBd"), {}, "line 3: there is no GAIN"),
        (lambda: MSI[: MSI.rindex("350.0")], {}, "line 716: .* 350 of 360 rows"),
        (lambda: MSI[: MSI.index("VERTICAL")], {}, "line 365: .* no VERTICAL"),
        (lambda: MSI.replace("\n7.0 ", "\n7.0 x", 1), {}, "line 13: "),
        (lambda: MSI + MSI, {}, "second HORIZONTAL"),
        (lambda: MSI + table("# port 2", ANGLES, UPRIGHT + 1, mark=" "), {}, "different losses"),
        (lambda: MSI, {"up": "+z"}, "leave out"),
        (lambda: plain_csv()[:5000], {}, "line 362: "),
        (lambda: "\n".join(plain_csv().split("\n")[:571]), {}, "line 571: .* no phi after 290"),
        (lambda: "\n".join(ffs().split("\n")[:400]), {}, "line 400: .* of 703 rows"),
        (lambda: plain_csv().replace("dBi", "axial ratio"), {}, "line 1: no column holds the total gain"),
        (lambda: hfss().replace("GainTotal []", "Gain"), {"frequency": 2e9}, "linear or in dBi"),
        (hfss, {}, "2 frequencies"),
        (plain_csv, {"boresight": "+x", "up": "-x"}, "right angles"),
        (lambda: "Dear customer,\n", {}, "no pattern"),
    ],
)
def test_bad_files(text, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        written(tmp_path, text(), **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (lambda: MSI, {"frequency": 3.5e9}, "is for 2.4 GHz"),
        (lambda: MSI.replace("14.85", "25"), {}, "averages"),
        (facing_x, {}, "off the boresight.* pattern_boresight"),
        (sideways, {}, "off the boresight; if that is not meant, shift the file's angles"),
    ],
)
def test_doubtful_files(text, options, message, tmp_path):
    with pytest.warns(InputWarning, match=message):
        written(tmp_path, text(), **options)
