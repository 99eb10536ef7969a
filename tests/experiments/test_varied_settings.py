"""Any setting as a row of `compare`, or as a curve of `sweep`."""

import json
from functools import partial

import numpy as np
import pytest
from support import oracle

import torchra

QUICK = {"effort": 0.02, "schemes": "fixed"}


def solved(scenario, **arguments):
    return torchra.solve(scenario, scheme="fixed", effort=0.02, **arguments)


def scaled_mrt(problem, level=1.0):
    return {"beamformers": torchra.model.mrt(problem.channel(problem.initial), level * problem.batch.power)}


def test_zf_against_mrt_is_one_paired_command(cli, tmp_path):
    flags = ["--scheme", "fixed", "--effort", 0.02, "--set", "random.drops=3", "--figures", "svg"]
    code, printed, _ = cli("compare", "--precoder", "zf,mrt", *flags, "--out", "c")
    zf, mrt = (solved(oracle.scenario(3), precoder=name).wsr.numpy() for name in ("zf", "mrt"))
    assert code == 0 and f"{(mrt - zf).mean():+.2f} ±" in printed
    rows = oracle.table("c/table.csv")
    assert [row["precoder"] for row in rows] == ["zf", "mrt"]
    # Student's t for two degrees of freedom.
    assert float(rows[1]["difference_ci95"]) == pytest.approx(4.302653 * (mrt - zf).std(ddof=1) / 3**0.5)
    record = json.loads((tmp_path / "c/compare.json").read_text())
    assert [run["varied"] for run in record["runs"].values()] == [{"precoder": "zf"}, {"precoder": "mrt"}]
    assert sorted(file.name for file in tmp_path.glob("c/convergence.*")) == ["convergence.svg"]
    assert "MRT &" in (tmp_path / "c/table.tex").read_text()


def test_each_design_is_rated_by_each_objective(tmp_path):
    scenario = oracle.scenario(2, random__users=2, random__eavesdroppers=1)
    results = torchra.compare(scenario, vary={"objective": ["wsr", "secrecy", "max-min"]}, **QUICK)
    assert results["varied_objective"].tolist() == ["wsr"] * 2 + ["secrecy"] * 2 + ["max-min"] * 2
    for number, solution in enumerate(results.solutions.values()):
        channel = scenario.batch().channel(**solution.geometry).numpy()
        gains = np.abs(channel @ solution.beamformers.numpy()) ** 2
        heard = np.log2(1 + gains / (gains.sum(-1, keepdims=True) - gains + scenario.noise))
        rates = heard[:, [0, 1], [0, 1]]
        rows = slice(2 * number, 2 * number + 2)
        assert results["objective_secrecy"][rows] == pytest.approx((rates - heard[:, 2, :2]).clip(0).sum(-1))
        assert results["objective_max-min"][rows] == pytest.approx(rates.min(-1), abs=1e-9)
        assert results["objective_wsr"][rows] == pytest.approx(rates.sum(-1))
    assert results.plot().axes[0].get_ylabel() == "Weighted sum rate (bit/s/Hz)"


def test_two_objectives_have_no_difference_of_their_own_values(tmp_path):
    vary = {"objective": ["max-min", "capacity"]}
    results = torchra.compare(oracle.scenario(2, random__users=2), vary=vary, out=tmp_path, **QUICK)
    row = oracle.table(tmp_path / "table.csv")[1]
    assert row["objective_difference_mean"] == row["objective_max-min_mean"] == ""
    assert float(row["difference_mean"]) == pytest.approx(results["wsr"][2:].mean() - results["wsr"][:2].mean())
    assert "A cell is empty" in str(results)


def test_scenario_keys_and_options_are_rows():
    vary = {"radio.power_dbm": [0, 20], "level": [0.5, 1]}
    results = torchra.compare(oracle.scenario(2), ["Ours=search", scaled_mrt], vary=vary, **QUICK)
    assert list(results.solutions)[:3] == [
        "Ours, radio.power_dbm=0",
        "scaled_mrt, radio.power_dbm=0, level=0.5",
        "scaled_mrt, radio.power_dbm=0, level=1",
    ]
    expected = solved(oracle.scenario(2, radio__power_dbm=20), method=scaled_mrt, options={"level": 0.5})
    assert results["wsr"][8:10].tolist() == expected.wsr.tolist() and len(results["wsr"]) == 12


def test_a_sweep_has_a_curve_for_each_precoder_and_resumes(tmp_path):
    vary = {"radio.power_dbm": [20, 0], "precoder": ["zf", "mrt"]}
    results = torchra.sweep(oracle.scenario(2), vary, out=tmp_path, **QUICK)
    zf, mrt = (solved(oracle.scenario(2, radio__power_dbm=20), precoder=name).wsr.mean() for name in ("zf", "mrt"))
    (axes,) = results.plot().axes
    assert [line.get_xydata()[1].tolist() for line in axes.lines] == [[20, pytest.approx(x)] for x in (zf, mrt)]
    assert axes.get_xlabel() == "Transmit power (dBm)"
    assert "difference from ZF" in str(results) and f"{mrt - zf:+.2f} ±" in str(results)
    assert oracle.events(tmp_path / "tensorboard/point0-search-fixed").Tags()["images"] == ["All points"]
    chunks = {file: file.stat().st_mtime_ns for file in tmp_path.glob("chunks/*")}
    torchra.sweep(oracle.scenario(2), vary, "Ours=search", out=tmp_path, figures="pdf", **QUICK)
    assert chunks == {file: file.stat().st_mtime_ns for file in tmp_path.glob("chunks/*")}
    assert (tmp_path / "sweep.pdf").read_bytes().startswith(b"%PDF")
    assert "Ours-fixed" in (tmp_path / "sweep.json").read_text() and "Ours" in (tmp_path / "table.tex").read_text()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--vary", "users=2,4"], "did you mean 'random.users'?"),
        (["--vary", "precodr=zf,mrt"], "did you mean 'precoder'?"),
        (["--vary", "method=ao,adam"], "--methods"),
        (["--precoder", "zf,mtr"], "unknown precoder 'mtr'"),
        (["--objective", "secret"], "did you mean 'secrecy'?"),
        (["--precoder", "zf,zf"], "has a value twice"),
        (["--vary", "effort=1,2", "--effort", 3], "both varied and set"),
        (["--vary", "starts=1,2", "--option", "starts=3"], "both varied and set"),
        (["--vary", "random.drops=1,2"], "same number of drops"),
        (["--vary", "array.position_m=[0,0,50],[80,0,50]"], "would move with it"),
        (["--vary", "starts=2,3", "--vary", "search.starts=4"], "varied twice"),
        (["--vary", "step_deg=0,5"], "use sweep or evaluate"),
        (["--figures", "jpg"], "unknown figure format 'jpg'"),
    ],
)
def test_bad_rows_are_refused_before_anything_is_written(cli, tmp_path, flags, cause):
    code, _, error = cli("compare", *flags)
    assert code == 2 and cause in error and not list(tmp_path.iterdir())


def power_of_rates(rates, exponent):
    return rates.pow(exponent).sum(-1)


def test_two_objects_of_one_name_stay_apart_in_the_columns():
    objectives = [partial(power_of_rates, exponent=exponent) for exponent in (1.0, 2.0)]
    results = torchra.compare(oracle.scenario(1, random__users=1), scaled_mrt, vary={"objective": objectives})
    assert [name[-2:] for name in results["varied_objective"]] == ["-1", "-2"] and len(results.solutions) == 2
    assert results["objective"] == pytest.approx(results["wsr"] ** [1, 2])


def test_a_sweep_takes_differences_from_a_row_that_has_feasible_drops():
    scenario = oracle.scenario(2, random__users=1, require__rate=1e-3)
    results = torchra.sweep(scenario, {"level": [0, 0.5, 1]}, scaled_mrt, "fixed")
    gain = results["wsr"][4:].mean() - results["wsr"][2:4].mean()
    assert "difference from level: 0.5" in str(results) and f"{gain:+.2f} ±" in str(results)


def test_a_sweep_over_objectives_needs_no_other_key_and_names_their_units(cli):
    keys = ["--set", "random.drops=1", "--set", "random.users=1", "--set", "require.rate=0.001", "--scheme", "fixed"]
    printed = cli("sweep", "--objectives", "wsr,least-power", *keys, "--effort", 0.02, "--workers", 1, "--out", "s")[1]
    assert "for least-power, Transmit power (dBm)" in printed
    assert "needs something to vary" in cli("sweep", "--out", "t")[2]


def test_the_logarithm_of_no_rate_is_not_reported():
    scenario = oracle.scenario(1, array__shape=[1, 1], random__users=2)
    results = torchra.compare(scenario, vary={"objective": ["wsr", "proportional"]}, **QUICK)
    assert results["users_served"][0] < 2 and np.isnan(results["objective_proportional"][0])
    assert results["objective_proportional"][1] == results["objective"][1]


def test_a_sweep_over_errors_says_that_it_replaces_a_methods_beamformers():
    scenario = oracle.scenario(2, random__users=2)
    results = torchra.sweep(scenario, {"channel_error_db": [-80]}, scaled_mrt, options={"level": 0.01}, **QUICK)
    own = solved(scenario, method=scaled_mrt, options={"level": 0.01}).wsr
    assert results["objective_as_solved"] == pytest.approx(own.numpy()) and (results["wsr"] > 2 * own.numpy()).all()
    assert all("fitted again by search" in text for text in (results.latex(), results.plot().axes[0].get_title("left")))


@pytest.mark.filterwarnings("error::torchra.InputWarning")
def test_a_method_that_ignores_the_precoder_is_named():
    def zero_forcing(problem):
        return torchra.optimize(problem, "search")

    solved(oracle.scenario(2), method=zero_forcing, precoder="zf")
    with pytest.warns(torchra.InputWarning, match="other beamformers than the chosen precoder's"):
        solved(oracle.scenario(2), method=scaled_mrt, precoder="zf")


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [({"precoders": ["zf"]}, 'vary={"precoder"'), ({"objective": ["wsr"]}, "vary="), ({"efort": 1}, "'effort'")],
)
def test_a_wrong_argument_in_python_gets_its_cure(arguments, cure):
    with pytest.raises(torchra.InputError, match=cure):
        torchra.compare(oracle.scenario(1), **arguments)
