"""A run folder holds a scenario and its own solution, and that scenario solves to the same numbers again."""

import json
from dataclasses import replace

import pytest
import torch
from support import oracle

import torchra
from torchra import InputError, load_scenario
from torchra.io import load_run, save_run

USERS = [[30, 40, 1.5], [-20, 60, 1.5], [5, 80, 1.5]]
UNEVEN = [
    {"users_m": USERS, "clusters_m": [[10, 50, 12], [-9, 30, 20]]},
    {"users_m": USERS[:2], "clusters_m": [[10, 50, 12]]},
    {"users_m": USERS[1:]},
]


@pytest.mark.parametrize("source", ["random", "uneven", "table", "traced", "edited"])
def test_a_saved_slice_solves_to_the_same_design(tmp_path, monkeypatch, source):
    monkeypatch.setattr("torchra.io.scenarios.resolved._MOST_LISTED_USERS", 2)
    part = {
        "random": lambda: oracle.scenario(5)[1:][2:],
        "uneven": lambda: load_scenario({"drops": UNEVEN})[1:],
        "table": lambda: load_scenario({"drops": [{"users_m": drop["users_m"]} for drop in UNEVEN]})[1:],
        "traced": lambda: oracle.traced(tmp_path, drops=3, padding=0.3)[1:],
        "edited": lambda: oracle.scenario(1),
    }[source]()
    if source == "edited":
        part.drops.weights[0, 0] = 5
    solution = torchra.solve(part, effort=0.05)
    save_run(tmp_path / "run", part, solution)
    again = torchra.solve(load_run(tmp_path / "run").scenario, effort=0.05)
    assert torch.equal(again.beamformers, solution.beamformers)


def test_commands_replay_a_saved_slice(cli):
    part = load_scenario({"drops": UNEVEN})[1:]
    solution = torchra.solve(part, effort=0.05)
    save_run("run", part, solution)
    assert cli("compare", "run/scenario.json", "--methods", "search", "--effort", 0.05, "--out", "c")[0] == 0
    assert cli("evaluate", "run", "c/scenario.json", "--out", "e")[0] == 0
    for folder in "ce":
        solved = [row for row in oracle.table(f"{folder}/results.csv") if row.get("design") != "evaluated"]
        assert [float(row["wsr"]) for row in solved] == solution.wsr.tolist()


def test_a_padded_slice_opens_without_its_section(tmp_path):
    part = load_scenario({"drops": UNEVEN})[1:]
    save_run(tmp_path, part, torchra.solve(part, scheme="fixed", effort=0.05))
    content = json.loads((tmp_path / "scenario.json").read_text())
    assert content.pop("slice") == {"first_drop": 1, "users": 3, "clusters": 2}
    (tmp_path / "scenario.json").write_text(json.dumps(content))
    run = load_run(tmp_path)
    oracle.assert_sound(run.scenario, run.solution)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"slice": {"first_drop": 2}}, "not random ones"),
        ({"drops": UNEVEN, "slice": {"users": 2}}, "a drop has 3"),
        ({"drops": UNEVEN, "slice": {"users": 10**9}}, "over the limit"),
    ],
)
def test_bad_slice_sections(content, message):
    with pytest.raises(InputError, match=message):
        load_scenario(content)


@pytest.fixture(scope="module")
def solved():
    return torchra.solve(oracle.scenario(2), effort=0.05)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"random__seed": 9}, "other rates"),
        ({"random__users": 5}, "numbers of drops, users"),
        ({"random__rcs_m2": 11}, "other rates"),
        ({"radio__power_dbm": 10.01}, "power"),
        ({"radio__power_dbm": 9.99}, "power"),
        ({"radio__noise_dbm": -80.01}, "noise"),
        ({"radio__frequency_ghz": 3.5}, "frequency"),
        ({"array__shape": [9, 1]}, "shape"),
        ({"array__max_steer_deg": 60}, "max_steer"),
        ({"array__normal": [1, 1, 0]}, "normal"),
        ({"array__directivity": 3}, "other rates"),
        ({"array__pattern": "tr38901"}, "other rates"),
        ({"array__polarization": "vertical"}, "polarization"),
    ],
)
def test_another_scenarios_solution_is_refused(tmp_path, solved, keys, message):
    with pytest.raises(InputError, match=f"not of this scenario: .*{message}"):
        save_run(tmp_path / "run", oracle.scenario(2, **keys), solved)
    assert not (tmp_path / "run").exists()


def test_the_weight_of_the_weakest_user_counts_too(tmp_path, solved):
    other = oracle.scenario(2)
    other.drops.weights[0, solved.rates[0].argmin()] = 2
    with pytest.raises(InputError, match="weights differ"):
        save_run(tmp_path, other, solved)


def test_a_pose_that_hides_a_user_needs_its_own_visibility(tmp_path):
    drop = {"users_m": [[0, 90, 50], [0, -90, 49]], "weights": [1, 0]}
    free = load_scenario({"drops": [drop], "array": {"visibility": False}})
    with pytest.raises(InputError, match="visibility"):
        save_run(tmp_path, replace(free, visibility=True), torchra.solve(free, scheme="pose", effort=0.05))


@pytest.mark.parametrize(
    "arguments",
    [{"scheme": "isotropic"}, {"dtype": "float32"}, {"share": "geometry"}, {"observer": lambda progress: True}],
)
def test_a_scenarios_own_solutions_are_saved(tmp_path, monkeypatch, arguments):
    monkeypatch.setattr("torchra.methods.tiles.chunk_drops", lambda *size: 1)
    solution = torchra.solve(oracle.scenario(2), effort=0.05, **arguments)
    assert len(solution) == (1 if "observer" in arguments else 2)
    save_run(tmp_path / "run", oracle.scenario(2), solution)
    run = load_run(tmp_path / "run")
    save_run(tmp_path / "copy", run.scenario, run.solution)
    assert torch.equal(load_run(tmp_path / "copy").solution.wsr, solution.wsr)
