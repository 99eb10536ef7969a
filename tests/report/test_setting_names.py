"""Axes and legends speak in words and units."""

import pytest

from torchra.engine.imperfections import IMPERFECTIONS
from torchra.io.scenarios.dotted_keys import DOTTED_KEYS
from torchra.report.setting_names import _NAMES, SettingNames

UNITS = {"dbm": "dBm", "db": "dB", "dbi": "dBi", "deg": "degrees", "m": "m", "mm": "mm", "ghz": "GHz", "mhz": "MHz"}
UNITS |= {"ns": "ns", "wavelengths": "wavelengths"}


def test_every_key_has_words_and_the_unit_of_its_name():
    for key in {*DOTTED_KEYS, *IMPERFECTIONS} - {"array.codebook_deg", "array.positions_wavelengths"}:
        words, unit = _NAMES[key]
        assert "_" not in words and unit == UNITS.get(key.rpartition("_")[2], unit), key


@pytest.mark.parametrize(
    ("key", "values", "expected"),
    [
        ("radio.power_dbm", [0, 2.5], ["transmit power: 0 dBm", "transmit power: 2.5 dBm"]),
        ("random.users", [4], ["users: 4"]),
        ("ao.rounds", [20], ["rounds of ao: 20"]),
        ("array.downtilt_range_deg", [[0, 15], None], ["downtilt range: 0 to 15 degrees", "downtilt range: none"]),
        ("array.codebook_deg", [[0, 0], [[0, 0], [9, 0]], [[0, 0], [0, 9]]], ["1 direction", "2 directions (no. 1)"]),
    ],
)
def test_values_in_a_legend(key, values, expected):
    names = SettingNames({key: values})
    assert [names.phrase(key, value) for value in values][:2] == expected
