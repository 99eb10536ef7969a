"""Roles come from every source of drops, survive a run folder, and do not count as users."""

import numpy as np
import pytest
import scipy.io
import torch
from support import oracle

import torchra
from torchra.io import load_run, save_run

POINTS = [[30, 40, 1.5], [-20, 60, 1.5], [0, -80, 1.5]]
NAMES = ["user", "target", "eavesdropper"]


def listed(folder):
    return torchra.load_scenario({"drops": [{"users_m": POINTS, "roles": NAMES}]})


def from_table(folder):
    (folder / "users.csv").write_text("x;y;z;Role\n30;40;1,5;\n-20;60;1,5; Target\n0;-80;1,5;EAVESDROPPER\n")
    return torchra.load_scenario({"users": {"file": folder / "users.csv"}})


def from_paths(folder, roles=(NAMES,)):
    np.savez(folder / "paths.npz", **oracle.path_arrays(1), roles=roles)
    return torchra.load_scenario({"paths": {"file": folder / "paths.npz"}})


def from_matlab(folder):
    scipy.io.savemat(folder / "paths.mat", oracle.path_arrays(1) | {"roles": [[0.0, 2.0, 1.0]]})
    return torchra.load_scenario({"paths": {"file": folder / "paths.mat"}})


def roles_of(scenario):
    batch = scenario.batch()
    return [role for k in range(3) for role in NAMES if batch.has_role(role)[0, k]]


@pytest.mark.parametrize("source", [listed, from_table, from_paths, from_matlab])
def test_roles_are_read_and_saved(source, tmp_path):
    scenario = source(tmp_path)
    assert roles_of(scenario) == NAMES
    solution = torchra.solve(scenario, effort=0.1)
    assert solution.rates[0, 0] > 0 and not solution.rates[0, 1:].any()
    save_run(tmp_path / "run", scenario, solution)
    assert roles_of(load_run(tmp_path / "run").scenario) == NAMES


def test_other_receivers_are_not_users(tmp_path):
    """The eavesdropper stands behind the array, where a user would limit the pose."""
    results = torchra.compare(listed(tmp_path), "search")
    alone = torchra.solve(torchra.load_scenario({"drops": [{"users_m": POINTS[:1]}]}))
    assert results["users_served"].tolist() == [1]
    for column in ("wsr", "weakest_rate"):
        assert results[column] == pytest.approx(alone.wsr.item(), rel=1e-4)
    assert results["log_rate_sum"] == pytest.approx(alone.wsr.log().item(), rel=1e-4)


def test_random_receivers_leave_the_users_and_their_channels_as_they_were():
    plain = oracle.scenario(3).batch()
    more = oracle.scenario(3, random__eavesdroppers=1, random__targets=2, random__protected=1).batch()
    torch.testing.assert_close(
        more.channel(*more.unmoved())[:, :6], plain.channel(*plain.unmoved()), atol=1e-15, rtol=0
    )
    counts = [int(more.has_role(role)[0].sum()) for role in ("user", "eavesdropper", "target", "protected")]
    assert counts == [6, 1, 2, 1]


@pytest.mark.parametrize(
    ("roles", "message"),
    [([["user", "taget", "user"]], "target"), ([[0, 4, 0]], "codes"), ([[1, 1, 2]], "no user"), ([[0, 1]], "roles")],
)
def test_bad_roles_are_named(roles, message, tmp_path):
    with pytest.raises(torchra.InputError, match=message):
        from_paths(tmp_path, roles)


def test_a_requirement_or_an_objective_that_concerns_nobody_gets_a_warning():
    with pytest.warns(torchra.InputWarning, match="target_dbm has no effect"):
        oracle.scenario(1, require__target_dbm=-60)
    with pytest.warns(torchra.InputWarning, match="no receiver is an eavesdropper"):
        torchra.make_problem(oracle.scenario(1), objective="secrecy")


def test_a_users_objective_does_not_count_other_receivers():
    scenario = oracle.scenario(2, random__users=3, random__targets=1)
    solution = torchra.solve(scenario, objective=lambda rates: rates.sum(-1), effort=0.1)
    torch.testing.assert_close(solution.objective, solution.wsr, atol=1e-3, rtol=0)
