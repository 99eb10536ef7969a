"""What the scripts of the studies could get wrong without a sign. The studies themselves take too long for a test."""

import importlib
import re
import runpy
import sys

import numpy as np
import pytest
from support import oracle

SCRIPTS = oracle.ROOT / "scripts/studies"
PAGES = sorted((oracle.ROOT / "docs/studies").glob("*.md"))


@pytest.fixture
def script(monkeypatch):
    """Imports a study. Some have the name of an example, so none stays imported."""
    monkeypatch.syspath_prepend(SCRIPTS)
    yield importlib.import_module
    for file in SCRIPTS.glob("*.py"):
        sys.modules.pop(file.stem, None)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_page_names_the_script_that_writes_it(page, script):
    name = page.stem.replace("-", "_")
    assert f"`python scripts/studies/{name}.py" in page.read_text(encoding="utf-8")
    assert callable(script(name).main)


def test_every_figure_is_on_a_page():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    files = {file.name for file in (oracle.ROOT / "docs/studies/figures").iterdir()}
    assert files == set(re.findall(r"figures/([\w-]+\.\w+)", text))


def test_a_finding_that_no_longer_holds_stops_the_study(script):
    page = script("study_page").Page("a-study", "A study")
    page.finding(np.True_, "This holds.")
    with pytest.raises(SystemExit, match="no longer holds: That is stale"):
        page.finding(np.False_, "That is stale.")
    assert page.markdown().endswith("\n\nThis holds.\n")


def test_the_motors_are_judged_on_drops_that_were_not_fitted(script):
    motors = script("motors")
    for source in motors.PAPER, motors.FLORENCE:
        fitted = motors.fitted_drops(source, {}).drops.users
        new = motors.new_drops(source, {}).drops.users
        assert (len(fitted), len(new)) == (motors.FITTED_DROPS, motors.NEW_DROPS)
        assert not (fitted[:, None] == new[None]).flatten(2).all(-1).any()


def test_the_claims_of_the_runs_are_joined_by_their_statement(script):
    figures = script("paper_figures")
    first = figures.Claim("6", "A rises", "holds", "by 1 bit/s/Hz")
    second = figures.Claim("6", "B rises", "does not hold", "by -1 bit/s/Hz")
    other = figures.Claim("7", "A rises", "holds", "by 2 bit/s/Hz")
    claims = {figures.AIMED: [first, second, other], figures.UNMOVED: [second, first], figures.SEARCH: [second]}
    assert figures.claim_rows(claims, "6") == [
        ["A rises", "holds:<br>by 1", "holds:<br>by 1", "not tested"],
        ["B rises", *["**does not hold**:<br>by -1"] * 3],
    ]


def test_interfering_links_have_the_given_gains_and_noise(script):
    published = script("published_results")
    gain = np.random.default_rng(0).exponential(size=(2, 3, 3))
    scenario = published.link_scenario(gain)
    channel = scenario.batch().channel_of({})
    assert channel.abs().square().numpy() == pytest.approx(gain)
    assert scenario.power == pytest.approx(published.LINK_POWER)
    assert scenario.noise == pytest.approx(published.LINK_NOISE)


def test_the_rates_of_the_published_problems(script):
    published = script("published_results")
    assert published.user_rates(np.array([[[6.0, 1.0], [0.0, 1.0]]]), 1.0).tolist() == [[2.0, 1.0]]
    assert published.beamformed_rate(np.eye(2, dtype=complex)[None], 6.0, np.array([0.5, 0.5])) == pytest.approx(2)


def test_a_missing_or_misshapen_data_set_is_named(script, tmp_path):
    published = script("published_results")
    with pytest.raises(SystemExit, match=r"rlsolver\.npz is missing"):
        published.load_data(tmp_path / "rlsolver.npz")
    np.savez(tmp_path / "rlsolver.npz", channel=np.ones((4, 4, 100)))
    with pytest.raises(SystemExit, match=r"'channel' of the shape \(100, 4, 4\)"):
        published.load_data(tmp_path / "rlsolver.npz")


def test_an_rlsolver_value_outside_the_rounding_is_not_called_an_agreement(script, monkeypatch):
    published = script("published_results")
    monkeypatch.setattr(published, "beamformed_rate", lambda *arguments: 9.86)
    with pytest.raises(SystemExit, match=r"round to 9\.8"):
        published.add_rlsolver(published.Page("a-study", "A study"), {"channel": np.ones((1, 4, 4))})


def test_the_site_links_a_study_to_an_example():
    pytest.importorskip("mkdocs")
    pytest.importorskip("nbconvert")
    hook = runpy.run_path(str(oracle.ROOT / "scripts/site/pages.py"))["on_page_markdown"]
    assert hook("[a](../../examples/town.toml)", None) == "[a](../examples/town.toml.md)"
    assert hook("[a](../examples/town.toml)", None) == "[a](examples/town.toml.md)"
