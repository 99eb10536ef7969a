"""Tables that hold more than one pattern, or say something unusual, are read rightly or not at all."""

import numpy as np
import pytest
from support.pattern_files import dbi, grid, table, written

from torchra import InputError, InputWarning, load_scenario

pytestmark = pytest.mark.filterwarnings("error::torchra.InputWarning")
THETA, PHI = grid(range(0, 181, 15), range(0, 360, 30))
HEADING = "theta,phi,gain [dBi]"
# The wanted beam is the second.
ORDERS = {2.6: 8, 2.4: 4}


def gain(theta=THETA, order=4):
    """A lossless beam along +z, with the peak order + 1."""
    return (order + 1) * np.cos(np.radians(theta) / 2) ** (2 * order) + 1e-6


def level(theta=THETA, order=4):
    return 10 * np.log10(gain(theta, order))


def rows(heading=HEADING, order=4):
    return table(heading, THETA, PHI, level(order=order))


def assert_is_the_beam(pattern, offset_db=0.0):
    np.testing.assert_allclose(dbi(pattern, [0, 0, -30], [0, 60, 0]), level([0, 60, 30]) + offset_db, atol=0.03)


def in_blocks(title):
    return "".join(rows(title.format(ghz=ghz, mhz=1000 * ghz), order) for ghz, order in ORDERS.items())


def in_columns(name):
    heading = "theta,phi," + ",".join(name.format(ghz=ghz, mhz=1000 * ghz) for ghz in ORDERS)
    return table(heading, THETA, PHI, *(level(order=order) for order in ORDERS.values()))


def wide(state):
    theta = np.arange(0, 181, 15)
    columns = {
        f"dB(GainTotal) [] - {state.format(ghz=ghz)} Phi='{phi}deg'": level(theta, order)
        for ghz, order in ORDERS.items()
        for phi in range(0, 360, 30)
    }
    return table(",".join(["Theta [deg]", *columns]), theta, *columns.values())


def labelled(name, labels, orders, mark=","):
    lines = [
        mark.join(map(str, (theta, phi, label, level(theta, order))))
        for label, order in zip(labels, orders, strict=True)
        for theta, phi in zip(THETA, PHI, strict=True)
    ]
    return "\n".join([mark.join(["theta", "phi", name, "dBi"]), *lines])


FREQUENCIES = {
    "titles and headings": in_blocks("Frequency: {ghz} GHz\n" + HEADING),
    "titles under one heading": HEADING + "\n" + in_blocks("# {mhz} MHz"),
    "titles with the unit first": in_blocks("IF bandwidth,1 kHz\nFreq (MHz),{mhz}\n" + HEADING),
    "repeated headings": in_blocks("theta,phi,gain at {ghz} GHz [dBi]"),
    "HFSS's names": in_columns("dB(GainTotal) [] - Freq='{ghz}GHz' f0='9GHz'"),
    "plain names": in_columns("gain_dBi_{mhz:g}MHz"),
    "bare names": in_columns("{ghz} GHz"),
    "names with angles": wide("Freq='{ghz}GHz'"),
    "a column": labelled("f_MHz", [2600, 2400], [8, 4]),
}


@pytest.mark.parametrize("form", FREQUENCIES)
def test_the_nearest_frequency_is_read(form, tmp_path):
    pattern = written(tmp_path, FREQUENCIES[form], frequency=2.45e9)
    assert_is_the_beam(pattern)
    assert pattern.frequency == pytest.approx(2.4e9)
    with pytest.raises(InputError, match="2 frequencies"):
        written(tmp_path, FREQUENCIES[form])


def both_ways():
    """theta is an elevation, so its negative values fall on other directions."""
    theta, phi = grid(range(-90, 91, 15), range(0, 360, 30))
    return table(HEADING, theta, phi, level(np.abs(theta - 30)))


REFUSED = {
    "a parameter in a column": (labelled("L [mm]", [10, 11], [4, 8]), "one direction, theta = 15 .* 6.69 and 8.95"),
    "a parameter with little effect": (labelled("L [mm]", [10, 11], [4, 4.001]), "each parameter"),
    "a parameter in names": (in_columns("dB(GainTotal) [] - f0='{ghz}GHz'"), "different patterns"),
    "a parameter in names with angles": (wide("L='{ghz}mm'"), "different patterns"),
    "equal polarizations in rows": (labelled("pol", "HV", [4, 4]), "add their powers"),
    "polarizations between spaces": (labelled("pol", "HV", [4, 8], " "), "add their powers"),
    "equal polarizations in blocks": (rows("RHCP\n" + HEADING) + rows("LHCP\n" + HEADING), "add their powers"),
    "one polarization": (rows("theta,phi,Gain (dB) - Theta"), "no column holds the total"),
    "one stray row": (rows() + "30,60,3\n", "line 30 and line 158"),
    "other columns later": (rows() + rows("phi,theta,gain [dBi]"), "line 158: a table with other columns"),
    "a block without its frequency": (rows() + rows("Frequency 2.6 GHz"), "no frequency above"),
    "an overlap that differs": (both_ways(), "names of the angles"),
    "unknown angles": (rows("alpha,beta,gamma"), "'alpha,beta,gamma' is not understood"),
    "a remark for a heading": (rows("# linear gain over the whole sphere"), "not understood"),
    "decibels marked linear": (rows("theta,phi,gain [linear]"), "is linear, but holds"),
    "a linear magnitude": (table("theta,phi,magnitude (lin)", THETA, PHI, gain()), "power or an amplitude"),
    "a unit in a remark": (rows("All gains are in dBd\ntheta,phi,gain"), "dBi or in dBd"),
    "no unit, and rounding": (table("theta,phi,gain", THETA, PHI, gain() - 2e-6), "linear or in dBi"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_what_cannot_be_one_pattern_is_refused(form, tmp_path):
    text, message = REFUSED[form]
    with pytest.raises(InputError, match=message):
        written(tmp_path, text, frequency=2.4e9)


def off_the_grid(error):
    theta, phi = grid(range(-180, 181, 10), range(0, 181, 15))
    errors = error(np.random.default_rng(0), (2, len(theta)))
    return table(HEADING, theta + errors[0], phi + errors[1], level(theta))


def radians():
    theta, phi = grid(range(0, 181, 10), range(0, 361, 30))
    return table("theta [rad],phi [rad],dBi", *np.radians([theta, phi]).round(3), level(theta))


def uneven():
    theta, phi = grid([0, 0.5, 1, 1.5, 2, *range(15, 181, 15)], [-2, -1, 0, 1, 2, *range(30, 331, 30)])
    return table(HEADING, theta, phi, level(theta))


READ = {
    "no heading": rows("").lstrip(),
    "a copy of every row": rows() + rows(),
    "a heading again, in capitals": rows().replace("\n0,180,", f"\n{HEADING.upper()}\n0,180,"),
    "one row measured again": rows() + f"30,60,{level(30) + 0.02}\n",
    "numbers in the preamble": rows("theta range,0,180,15\n" + HEADING),
    "units below the names": table("theta,phi,gain\ndeg,deg,dBd", THETA, PHI, level() - 2.15),
    "linear, and rounded below 0": table("theta,phi,gain [linear]", THETA, PHI, gain() - 2e-6),
    "the gain in two units": table(HEADING + ",gain [linear]", THETA, PHI, level(), gain()),
    "rounded radians": radians(),
    "a positioner's steps": off_the_grid(lambda random, shape: random.choice([0, 0, 0, -0.1], shape)),
    "a positioner's noise": off_the_grid(lambda random, shape: random.normal(0, 0.15, shape)),
    "finer steps in the beam": uneven(),
}


@pytest.mark.parametrize("form", READ)
def test_unusual_tables_are_read(form, tmp_path):
    assert_is_the_beam(written(tmp_path, READ[form]))


def test_a_title_with_no_heading_is_told(tmp_path):
    with pytest.warns(InputWarning, match="taken as theta, phi and dBi"):
        assert_is_the_beam(written(tmp_path, rows("Prototype B")))


def test_a_pole_with_several_values_is_told(tmp_path):
    with pytest.warns(InputWarning, match="this pole gets the mean"):
        written(tmp_path, table(HEADING, THETA, PHI, level() - 3 * np.sin(np.radians(PHI)) ** 2))


def test_fields_that_cancel_are_left_out(tmp_path):
    heading = HEADING + ",re(Etheta),im(Etheta),re(Ephi),im(Ephi)"
    theta, phi = grid(range(0, 181, 15), range(0, 361, 30))
    text = table(heading, theta, phi, level(theta), np.where(phi < 360, 1, -1), *np.zeros((3, len(phi))))
    with pytest.warns(InputWarning, match="only its total gain"):
        assert not written(tmp_path, text).has_field


@pytest.mark.parametrize(("order", "peak_db"), [(4, 0), (0.6, 0), (4, -31)])
def test_a_level_that_is_no_gain_is_told_and_can_be_cured(order, peak_db, tmp_path):
    text = table("theta,phi,Magnitude (dB)", THETA, PHI, level(order=order) - level(0, order) + peak_db)
    with pytest.warns(InputWarning, match=f"{level(0, order) - peak_db:.1f} dB less .* pattern_peak_dbi"):
        written(tmp_path, text)
    cured = written(tmp_path, text, peak_dbi=level(0, order))
    np.testing.assert_allclose(dbi(cured, 0, [0, 60]), level([0, 60], order), atol=0.01)


def test_lossy_and_isotropic_antennas_load_quietly(tmp_path):
    assert_is_the_beam(written(tmp_path, table(HEADING, THETA, PHI, level() - 5)), -5)
    assert written(tmp_path, table(HEADING, THETA, PHI, 0 * THETA)).peak_gain == pytest.approx(1)


@pytest.mark.parametrize("name", ["S21 (dB)", "Normalized gain [dB]", "E [dBV/m]"])
def test_relative_levels_have_no_loss_unless_the_peak_is_given(name, tmp_path):
    text = table(f"theta,phi,{name}", THETA, PHI, level() - 40)
    with pytest.warns(InputWarning, match="taken to have no loss"):
        assert written(tmp_path, text).mean_gain == pytest.approx(1, abs=0.03)
    assert_is_the_beam(written(tmp_path, text, peak_dbi=level(0) - 1), -1)


@pytest.mark.parametrize("peak", [np.nan, "7", 1000])
def test_a_peak_must_be_a_gain(peak, tmp_path):
    with pytest.raises(InputError, match="peak_dbi"):
        written(tmp_path, rows(), peak_dbi=peak)


def test_a_scenario_gives_the_peak(tmp_path):
    (tmp_path / "raw.csv").write_text(table(HEADING, THETA, PHI, level() - 38))
    keys = {"pattern_file": str(tmp_path / "raw.csv"), "pattern_peak_dbi": float(level(0))}
    assert_is_the_beam(load_scenario({"array": keys}).array.pattern)
    with pytest.raises(InputError, match="describes a pattern_file"):
        load_scenario({"array": {"pattern_peak_dbi": 7}})
