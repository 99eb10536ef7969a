"""What DeepMIMO's converter for Sionna loses or changes is told."""

import numpy as np
import pytest
from support.datasets import SIONNA, USERS, WITHOUT_CARRIER, dataset

from torchra import InputWarning
from torchra.io import from_deepmimo

pytestmark = pytest.mark.filterwarnings("error::torchra.InputWarning")


def with_paths(count):
    """The first receiver has `count` paths, and the others have two."""
    data = dataset(SIONNA, phase=WITHOUT_CARRIER)
    for name in ("power", "phase", "delay", "aod_el", "aod_az", "inter"):
        data[name] = np.pad(data[name], [(0, 0), (0, 23)], mode="edge")
    data["power"][0, count:] = np.nan
    data["power"][1:, 2:] = np.nan
    return data


def test_a_receiver_with_a_full_list_of_paths_is_told():
    from_deepmimo(with_paths(24), 5)
    with pytest.warns(InputWarning, match="1 of 5 receivers .* first 25 paths"):
        from_deepmimo(with_paths(25), 5)
    with pytest.warns(InputWarning, match="limit of 10 paths"):
        from_deepmimo(with_paths(10) | {"load_params": {"max_paths": 10}}, 5)


@pytest.mark.filterwarnings("ignore:.*lines? of sight")
@pytest.mark.parametrize("recorded_as_synthetic", [False, True])
def test_antennas_that_became_users_are_told(recorded_as_synthetic):
    offsets = np.array([[0, -0.02, 0], [0, 0.02, 0]])
    data = dataset(SIONNA, users=USERS[0] + offsets, phase=WITHOUT_CARRIER[:2], aoa_el=0, aoa_az=0)
    raw = {"synthetic_array": recorded_as_synthetic, "rx_array_size": 2, "rx_array_ant_pos": offsets.T}
    data["rt_params"]["raw_params"] = raw
    with pytest.warns(InputWarning, match="2 antennas of a Sionna receiver into 2 users"):
        from_deepmimo(data, 2)
