"""Degrees or kilometres in place of metres get a warning, and small scenes that are real get none."""

import numpy as np
import pytest
from support import oracle

from torchra import InputWarning, load_scenario

pytestmark = pytest.mark.filterwarnings("error::torchra.InputWarning")

METRES = np.array([[35.0, 80], [-120, 210], [260, 340], [15, 490]])
SYDNEY, UTM_KM = np.array([151.21, -33.87]), np.array([334.4, 6250.9])
DEGREES = METRES / [92_400, 111_200]


def at_height(ground):
    return [[x, y, 1.5] for x, y in np.asarray(ground).tolist()]


def listed(users, mast):
    return load_scenario({"array": {"position_m": mast}, "drops": [{"users_m": users}]})


@pytest.mark.parametrize(
    ("ground", "foot"),
    [
        (SYDNEY + DEGREES, SYDNEY),
        (SYDNEY + 10 * DEGREES, [0, 0]),
        (SYDNEY + DEGREES[:2], [0, 0]),
        (SYDNEY + DEGREES[:1], SYDNEY),
        (SYDNEY + DEGREES * [0, 1], [0, 0]),
        (METRES / 1e3, [0, 0]),
        (3 * METRES / 1e3, [0, 0]),
        (METRES[:2] / 1e3, [0, 0]),
        (UTM_KM + METRES / 1e3, UTM_KM),
        (UTM_KM + METRES / 1e3, [0, 0]),
    ],
)
def test_listed_users_in_a_wrong_unit(ground, foot):
    with pytest.warns(InputWarning, match="longitude and latitude, or kilometres"):
        listed(at_height(ground), [*foot, 25])


def test_files_in_degrees(tmp_path):
    users = at_height(SYDNEY + DEGREES)
    (tmp_path / "u.csv").write_text("drop,X,Y,Z\n" + "".join(f"{n},{x},{y},{z}\n" for n, (x, y, z) in enumerate(users)))
    arrays = oracle.path_arrays(drops=1, users=4) | {"users_m": [users], "array_m": [*SYDNEY, 25]}
    np.savez(tmp_path / "p.npz", **arrays)
    for section, name in {"users": "u.csv", "paths": "p.npz"}.items():
        with pytest.warns(InputWarning, match=f"{name}: all users stand within"):
            load_scenario({section: {"file": tmp_path / name}})


@pytest.mark.parametrize(
    ("users", "mast"),
    [
        (at_height([[30, 40]] * 3), [0, 0, 25]),
        (at_height([[30, 40], [30.001, 40]]), [0, 0, 25]),
        (at_height([[30, 40], [30.04, 39.97]]), [0, 0, 25]),
        (at_height([[0, 0], [0, 0]]), [0, 0, 25]),
        (at_height([[1, 2]]), [0, 0, 50]),
        pytest.param(at_height([[0.3, 0.2], [-0.4, 0.1], [0.1, -0.5]]), [0, 0, 3], id="under a ceiling"),
        pytest.param(at_height([[0.02, 0.8], [-0.02, 0.81], [0, 0.84]]), [0, 0, 1.5], id="on a bench"),
        pytest.param(at_height([[80, 60], [81, 60], [80.5, 61]]), [0, 0, 25], id="at a table"),
        pytest.param(at_height([[250, 60], [250.2, 60], [250.4, 60]]), [0, 0, 6], id="a tracer's grid"),
        pytest.param(at_height(METRES / 20), [0, 0, 300], id="below a drone"),
        pytest.param([[0.1, 0.1, 10], [-0.2, 0, 12], [0, 0.3, 15]], [0, 0, 0], id="along the axis"),
        pytest.param([[30, 40, 3 * floor] for floor in range(4)], [0, 0, 25], id="on floors"),
    ],
)
def test_real_scenes_load_quietly(users, mast):
    assert listed(users, mast).drops.users.tolist() == [users]
