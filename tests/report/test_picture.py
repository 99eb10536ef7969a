"""A run's picture can go into a paper: its size, its texts, its parts and its files."""

from dataclasses import replace

import pytest
import torch
from support import oracle
from support.figures import assert_publishable
from support.pictures import drawn, legend, solved

import torchra
from torchra.errors import InputError
from torchra.io.runs.run import PICTURE_PARTS, save_run
from torchra.report.picture.parts import PARTS
from torchra.report.titles import method_and_variables, with_value

PANELS = {"shape": [2, 2], "panels": 3, "panel_radius_m": 0.5, "normal": [1, 0, -1], "movable_wavelengths": [2, 2]}
BAND = {"link": "uplink", "bandwidth_mhz": 10, "subcarriers": 2}


def with_rates(solution):
    return replace(solution, rates=solution.present * torch.linspace(0, 19, solution.scenario.users))


@pytest.fixture(scope="module")
def panels():
    return with_rates(solved(array=PANELS, radio=BAND, random={"drops": 2, "users": 12, "sector_deg": 360}))


@pytest.fixture(scope="module")
def crowd():
    """Receivers of all roles, four at each place, in the coordinates of a map projection."""
    places = [[680_000 + 6 * (number // 4), 4_850_060, 1.5] for number in range(32)]
    roles = ["eavesdropper", "target", "protected"] * 2 + ["user"] * 26
    require = {"rate": 1, "target_dbm": -50, "protected_dbm": -90}
    array = {"position_m": [680_000, 4_850_000, 30]}
    return with_rates(solved(array=array, require=require, drops=[{"users_m": places, "roles": roles}]))


def test_panels_stand_side_by_side_under_a_title_that_names_the_problem(panels):
    figure = panels.plot(columns=2)
    assert_publishable(figure, columns=2)
    problem, method, objective = figure.get_suptitle().split("\n")
    assert all(words in problem for words in ("uplink", "3 panels", "2 subcarriers"))
    assert method.endswith("fixed geometry")
    assert objective.endswith("bit/s/Hz, mean of 2 drops")
    layout = panels.plot(parts="layout").axes[0]
    across = drawn(layout, "element").get_offsets()[:, 0].reshape(3, 4)
    assert (across.max(1)[:-1] < across.min(1)[1:]).all()
    assert {"panel 0", "panel 1", "panel 2"} <= {text.get_text() for text in layout.texts}


def test_a_crowd_gets_numbers_only_where_there_is_room(crowd):
    figure = crowd.plot(parts=["map", "rates"])
    assert_publishable(figure)
    numbers = [text.get_text() for text in figure.axes[0].texts if text.get_visible()]
    assert 12 <= len(numbers) < 32
    assert set("012345") <= set(numbers)


def test_labels_follow_a_new_size_and_new_limits(crowd):
    figure = crowd.plot(parts="beams")
    figure.set_figheight(4.5)
    figure.axes[0].set_xlim(100, 30)
    assert_publishable(figure)


def test_nineteen_sites_fit_a_column():
    solution = with_rates(solved(array=PANELS | {"shape": [1, 1]}, random={"drops": 1, "sites": 19, "users": 20}))
    figure = solution.plot(parts="map")
    assert_publishable(figure)
    assert sum(text.get_visible() for text in figure.axes[0].texts if text.get_bbox_patch()) == 19


def test_one_part_has_only_its_own_keys_and_each_kind_has_its_own_shape(crowd):
    rates = crowd.plot(parts="rates")
    assert len(rates.axes) == 1
    assert legend(rates) == ["required rate"]
    assert not crowd.plot(parts=["objective"]).legends
    keys = crowd.plot(parts="map").legends[0].legend_handles
    assert len({(key.get_marker(), key.get_linestyle()) for key in keys}) == len(keys) == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parts": "mop"}, "no part 'mop'; choose from map, directions, rates, objective, layout$"),
        ({"parts": ["map", "beams"]}, "no part 'beams'; choose from map"),
        ({"parts": []}, "a name or a list of names"),
        ({"parts": 3}, "a name or a list of names"),
        ({"columns": 3}, "columns must be 1 or 2"),
        ({"drop": 2}, "drop must be from 0 to 1"),
    ],
)
def test_bad_arguments_are_refused(panels, arguments, message):
    with pytest.raises(InputError, match=message):
        panels.plot(**arguments)


def test_further_parts_have_their_own_files_which_force_removes(tmp_path):
    assert set(PICTURE_PARTS) <= {part.name for part in PARTS}
    scenario = oracle.scenario(1, random__users=2, array__shape=[2, 1], array__movable_wavelengths=[2, 2])
    save_run(tmp_path, scenario, torchra.solve(scenario, "random"))
    (tmp_path / "picture-beams.svg").touch()
    torchra.solve(scenario, "random", out=tmp_path, force=True, figures="pdf")
    assert sorted(file.name for file in tmp_path.glob("picture*")) == ["picture-layout.pdf", "picture.pdf"]
    content = (tmp_path / "picture.pdf").read_bytes()
    assert b"/FontFile2" in content
    assert b"/Type3" not in content


def test_the_words_of_a_title():
    assert with_value("Transmit power (dBm)", -3.14159) == "Transmit power \N{MINUS SIGN}3.142 dBm"
    assert with_value("Sum of log rates", 2) == "Sum of log rates 2"
    settings = {"method": "ao", "scheme": "joint"}
    words = "Method: alternating optimization; moving: pose, element positions"
    assert method_and_variables(settings, ["pose", "positions"]) == words
