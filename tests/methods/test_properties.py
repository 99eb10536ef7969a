import contextlib
import warnings

import numpy as np
import torch
from hypothesis import given, settings, strategies as st
from scipy.spatial.transform import Rotation
from support import oracle
from support.solving import QUICK
from torch.testing import assert_close

import torchra

seeds = st.integers(0, 2**31)
problems = st.builds(
    oracle.scenario,
    drops=st.just(2),
    random__seed=seeds,
    random__users=st.integers(1, 7),
    random__clusters=st.integers(0, 2),
    radio__power_dbm=st.floats(-5, 50),
    array__shape=st.tuples(st.integers(1, 3), st.integers(1, 3)),
    array__directivity=st.sampled_from([0, 0.3, 1, 4, 20]),
    array__max_steer_deg=st.floats(0, 90),
    array__normal=st.sampled_from([[0, 1, 0], [1, 0, -1], [0, -1, 0], [0, 0, 1]]),
)


@settings(max_examples=25)
@given(
    problems,
    st.sampled_from(list(QUICK)),
    st.sampled_from(["joint", "pose", "boresight"]),
    st.sampled_from(["float64", "float32"]),
)
def test_results_are_feasible(problem, method, scheme, dtype):
    oracle.assert_sound(problem, torchra.solve(problem, method, scheme, dtype=dtype, **QUICK[method]))


@settings(max_examples=12)
@given(problems)
def test_ao_never_falls(problem):
    seen = []
    torchra.solve(problem, "ao", observer=lambda progress: seen.append(progress.wsr), **QUICK["ao"])
    assert torch.stack(seen).diff(dim=0).min() > -1e-9


@settings(max_examples=25)
@given(problems, seeds)
def test_wsr_ignores_rotation_of_the_scene_and_order_of_users(problem, seed):
    rng, drops = np.random.default_rng(seed), problem.drops
    turn, order = (
        torch.from_numpy(Rotation.random(None, rng).as_matrix()),
        torch.from_numpy(rng.permutation(problem.users)),
    )
    weights = torch.from_numpy(rng.uniform(0.1, 2, problem.users))
    pose, boresights = oracle.random_geometry(problem, seed)
    beams = torchra.model.rzf(problem.batch().channel(pose, boresights), problem.power, problem.noise)
    moved = torchra.load_scenario(
        {
            "radio": {"power_dbm": 10 * np.log10(problem.power) + 30},
            "array": {"position_m": turn @ problem.array.centre, "shape": problem.array.shape},
            "drops": [
                {
                    "users_m": users[order] @ turn.T,
                    "weights": weights[order],
                    "clusters_m": clusters @ turn.T,
                    "phases_rad": phases[:, order],
                }
                for users, clusters, phases in zip(drops.users, drops.clusters, drops.phases, strict=True)
            ],
        },
        pattern=problem.array.pattern,
    ).batch()
    expected = problem.batch().rates(pose, boresights, beams) @ weights
    assert_close(moved.wsr(moved.rates(turn @ pose, boresights, beams[..., order])), expected, atol=1e-6, rtol=1e-6)


SAMPLES = {
    "a.toml": "[radio]\npower_dbm = 10\n[array]\nshape = [2, 2]\n"
    "[[drops]]\nusers_m = [[30, 40, 1.5], [1, 9, 2]]\nweights = [1, 2]\n",
    "a.json": '{"array": {"normal": [0, 1, 0]}, '
    '"drops": [{"users_m": [[3, 4, 1]], "clusters_m": [[5, 6, 7]], "phases_rad": [[1]]}]}',
    "a.csv": "drop,x (m),y,z,weight\n1,30.5,40,1.5,1\n2,-3,41,1.5,2\n",
}
pieces = st.one_of(
    st.binary(max_size=3),
    st.sampled_from([b"nan", b"e999", b"-", b'"', b",", b";", b"\n", b"[", b"]", b"{}", b"null", b"0"]),
)


@settings(max_examples=500)
@given(
    st.sampled_from(list(SAMPLES)),
    st.lists(st.tuples(st.integers(0, 130), st.integers(0, 6), pieces), min_size=1, max_size=3),
)
def test_damaged_text_ends_in_our_own_error(tmp_path, name, edits):
    data = SAMPLES[name].encode()
    for place, removed, inserted in edits:
        place %= len(data) + 1
        data = data[:place] + inserted + data[place + removed :]
    (tmp_path / name).write_bytes(data)
    with contextlib.suppress(torchra.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", torchra.InputWarning)
        batch = torchra.load_scenario(
            {"users": {"file": tmp_path / name}} if name == "a.csv" else tmp_path / name
        ).batch()
        assert batch.channel(*batch.unmoved()).isfinite().all()
