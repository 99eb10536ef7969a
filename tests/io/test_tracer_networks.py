"""Several transmitters and receive arrays, against the real Sionna RT and against the image method."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import datasets
from support.closeness import assert_near
from support.datasets import AODT, SIONNA, WITHOUT_CARRIER, dataset
from support.tracers import needs_deepmimo, through_deepmimo

import torchra
from torchra.io import from_deepmimo, from_sionna
from torchra.manifolds import SO3, SphericalCap

pytestmark = pytest.mark.filterwarnings("error::torchra.InputWarning")

MASTS = [[-30.0, -2.0, 20.0], [45.0, 3.0, 15.0]]
USERS = [[10.0, 3.0, 1.5], [30.0, -4.0, 1.5], [-8.0, 5.0, 1.5]]
UNDERGROUND = [0.0, 0.0, -20.0]
UNTURNED = [0.0, 0.0, 0.0]
# Sionna's row of antennas lies along the local y, which this turns to the global x.
ALONG_X = [-np.pi / 2, 0.0, 0.0]
NETWORK = {
    "array.pattern": "tr38901",
    "array.polarization": "vertical",
    "array.shape": [3, 2],
    "sites": [{"normal": [1, 0.3, -0.4]}, {"normal": [-1, 0.1, -0.2]}],
    "terminal.antennas": 3,
}
ISOTROPIC = {"num_rows": 1, "num_cols": 1, "pattern": "iso", "polarization": "V"}
PANEL = {"num_rows": 2, "num_cols": 3, "pattern": "tr38901"}


def trace(rt, masts=MASTS, orientations=None, tx=None, users=USERS, rx=None, rx_orientation=UNTURNED):
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 2.4e9
    scene.tx_array = rt.PlanarArray(**ISOTROPIC | (tx or {}))
    scene.rx_array = rt.PlanarArray(**ISOTROPIC | (rx or {}))
    for number, position in enumerate(masts):
        orientation = orientations[number] if orientations else UNTURNED
        scene.add(rt.Transmitter(f"tx{number}", position=position, orientation=orientation))
    for number, position in enumerate(users):
        scene.add(rt.Receiver(f"rx{number}", position=position, orientation=rx_orientation))
    options = {"samples_per_src": 20_000, "max_num_paths_per_src": 100_000}
    return rt.PathSolver()(scene, max_depth=2, refraction=False, **options), scene


@pytest.fixture(scope="module")
def traced(rt):
    return trace(rt, tx={"polarization": "VH"})


def response(paths, frequencies=(0,)):
    """Sionna's channel (subcarriers, receive antennas, transmit antennas)."""
    channel = paths.cfr(list(frequencies), normalize_delays=False, out_type="numpy")
    return channel.reshape(np.prod(channel.shape[:2]), -1, len(frequencies)).transpose(2, 0, 1)


def posed(problem, steered=False):
    """A solution whose panels are each turned at random."""
    # Only the geometry is compared, so the search for beamformers is stopped at once.
    solution = torchra.solve(problem, scheme="fixed", effort=0.1, observer=lambda progress: True)
    generator = torch.Generator().manual_seed(0)
    turn = 0.4 * torch.randn(solution.pose.shape, dtype=torch.float64, generator=generator)
    solution = replace(solution, pose=SO3().expmap(solution.pose, turn))
    if not steered:
        return solution
    cap = SphericalCap(problem.array.max_steer)
    return replace(
        solution, boresights=cap.random(*solution.boresights.shape, dtype=torch.float64, generator=generator).data
    )


def trace_panels(rt, solution):
    positions, orientations = solution.panel_positions[0].tolist(), solution.sionna_orientation[0].tolist()
    return trace(rt, positions, orientations, PANEL, rx={"num_cols": 3}, rx_orientation=ALONG_X)[0]


def test_two_transmitters_and_a_receive_array_have_sionnas_channel(rt, traced):
    problem = from_sionna(*traced, 3, transmitter="all", overrides=NETWORK)
    assert (problem.drops.gain.count_nonzero(-1) > 1).all()
    solution = posed(problem)
    channel = problem.batch().channel(**solution.geometry)[0]
    assert channel.shape == (9, 12)
    assert_near(channel[:, solution.sionna_order], response(trace_panels(rt, solution))[0], 1e-3)


def test_the_panels_of_two_sites_have_sionnas_channel(rt, traced):
    keys = NETWORK | {"array.panels": 2, "array.panel_radius_m": 0.1}
    problem = from_sionna(*traced, 3, transmitter="all", overrides=keys)
    solution = posed(problem)
    channel = problem.batch().channel(**solution.geometry)[0]
    # Sionna traces from each panel's centre, and torchra from the mast's.
    assert_near(channel[:, solution.sionna_order], response(trace_panels(rt, solution))[0], 0.02)


def test_steered_elements_and_moved_terminal_antennas_have_sionnas_channel_on_a_band(rt, traced):
    keys = {"array.shape": [2, 1], "terminal.antennas": 2, "terminal.movable_wavelengths": [2, 2]}
    keys |= {"radio.bandwidth_mhz": 100, "radio.subcarriers": 5}
    problem = from_sionna(*traced, 3, transmitter="all", overrides=NETWORK | keys)
    offsets = np.random.default_rng(0).uniform(-1, 1, (1, 3, 2, 3)) * [1, 1, 0] * problem.array.wavelength
    solution = replace(posed(problem, steered=True), variables={"terminal_positions": torch.from_numpy(offsets)})
    antennas = problem.drops.users[0, :, None] + solution.terminal_positions[0]
    elements = solution.element_positions[0].tolist(), solution.sionna_element_orientations[0].tolist()
    paths, _ = trace(rt, *elements, {"pattern": "tr38901"}, antennas.flatten(0, 1).tolist())
    # What remains is the curvature of the wavefronts.
    assert_near(problem.batch().channel(**solution.geometry)[0], response(paths, np.linspace(-40e6, 40e6, 5)), 0.02)


def test_the_arrivals_of_a_turned_receiver_are_global(rt, traced):
    turned = trace(rt, tx={"polarization": "VH"}, rx_orientation=[1.0, 0.4, -0.7])
    found, expected = (from_sionna(*each, 3, transmitter="all").drops for each in (turned, traced))
    arrivals = (drops.arrival.take_along_dim(drops.delay.argsort(-1)[..., None], -2) for drops in (found, expected))
    torch.testing.assert_close(*arrivals, atol=1e-4, rtol=0)


def test_listed_transmitters_are_the_sites_in_order(traced, tmp_path):
    problem = from_sionna(*traced, 2, transmitter=[1, 0, 0], save_as=tmp_path / "a.npz")
    assert problem.array.site_centres.tolist() == [MASTS[1], MASTS[0], MASTS[0]]
    for site, transmitter in enumerate([1, [0], np.int64(0)]):
        alone = from_sionna(*traced, 2, transmitter=transmitter).drops.gain
        assert torch.equal(problem.drops.gain[:, site, :, : alone.shape[-1]], alone)
    saved = torchra.load_scenario({"paths": {"file": tmp_path / "a.npz"}}, {"terminal.antennas": 2})
    assert torch.equal(saved.drops.arrival, problem.drops.arrival)


@pytest.mark.parametrize("transmitter", [2, -1, [], [0, 2], [[0, 1]], 0.5, "tx0", None])
def test_unknown_transmitters_are_refused(traced, transmitter):
    with pytest.raises(torchra.InputError, match='from 0 to 1, a list of them, or "all"'):
        from_sionna(*traced, 3, transmitter=transmitter)


@pytest.mark.parametrize(
    ("receiver", "message"),
    [({"num_cols": 3}, '1 x 1 rx_array.*"terminal.antennas": 3'), ({"polarization": "VH"}, "two polarizations")],
)
def test_a_traced_receive_array_is_refused_with_its_cure(rt, receiver, message):
    with pytest.raises(torchra.InputError, match=message):
        from_sionna(*trace(rt, rx=receiver), 3)


def test_each_site_needs_its_entry(traced):
    with pytest.raises(torchra.InputError, match="1 sites, but the paths were traced from 2"):
        from_sionna(*traced, 3, transmitter="all", overrides={"sites": [{"normal": [1, 0, 0]}]})


def test_sionnas_faults_name_their_transmitter(traced):
    paths, scene = traced

    def with_second_turned(name):
        names = ("a", "tau", "theta_t", "phi_t", "theta_r", "phi_r", "interactions", "sources", "targets")
        held = {key: getattr(paths, key) for key in (*names, "tx_array", "rx_array", "num_tx", "synthetic_array")}
        return SimpleNamespace(**held | {name: np.array(held[name]) + np.c_[[0, 0.5]]})

    with pytest.raises(torchra.InputError, match=r"transmitter 1 \('tx1'\): 3 of 3 lines of sight miss"):
        from_sionna(with_second_turned("phi_t"), scene, 3, transmitter="all")
    assert from_sionna(with_second_turned("phi_r"), scene, 3, transmitter="all").drops.arrival is None
    with pytest.raises(torchra.InputError, match=r"transmitter 1 \('tx1'\).* do not arrive from their transmitter"):
        from_sionna(with_second_turned("phi_r"), scene, 3, transmitter="all", overrides=NETWORK)


def test_a_macro_dataset_has_the_channel_of_its_trace(rt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths, scene = trace(rt, masts=MASTS[::-1], users=[*USERS, UNDERGROUND])
    keys = NETWORK | {"array.polarization": "matched"}
    found = from_deepmimo(through_deepmimo(paths, scene), 4, overrides=keys)
    # The converter sorts the transmitters by position.
    expected = from_sionna(paths, scene, 4, transmitter=[1, 0], overrides=keys)
    assert_near(found.batch().channel_of({}), expected.batch().channel_of({}).numpy(), 1e-3)


OTHER_MAST = np.array([150.0, 30.0, 20.0])


def other(tracer=datasets.INSITE, **changes):
    return dataset(tracer, mast=OTHER_MAST, **changes)


def with_first_paths(data, count):
    is_per_path = {name: name not in ("rx_pos", "tx_pos", "rt_params") for name in data}
    return {name: values[:, :count] if is_per_path[name] else values for name, values in data.items()}


def test_datasets_with_different_numbers_of_paths_are_sites():
    members = [with_first_paths(dataset(), 1), other()]
    problem = from_deepmimo(members, 5, overrides={"sites": [{"normal": [1, 0, 0]}, {"normal": [-1, 0, 0]}]})
    assert problem.array.site_poses[:, 0, :, 2].round().tolist() == [[1, 0, 0], [-1, 0, 0]]
    assert problem.drops.gain.count_nonzero((0, 2, 3)).tolist() == [5, 10]
    for name in ("gain", "direction", "arrival", "delay"):
        assert torch.equal(getattr(problem.drops, name)[:, 1], getattr(from_deepmimo(other(), 5).drops, name))


def test_a_path_from_any_site_covers_a_receiver():
    first = dataset(power=lambda power: power + np.c_[[0, np.nan, np.nan, 0, 0]])
    second = other(power=lambda power: power + np.c_[[np.nan, 0, np.nan, 0, 0]])
    users = from_deepmimo([first, second], 5, covered_only=True).drops.users[0]
    np.testing.assert_allclose(users, datasets.USERS[[0, 1, 3, 4]], rtol=1e-6)


def test_a_transmitter_without_paths_is_told_and_costs_no_delays_or_arrivals():
    with pytest.warns(torchra.InputWarning, match="transmitter 0: it reaches no receiver"):
        drops = from_deepmimo([with_first_paths(other(), 0), dataset()], 5).drops
    assert drops.delay is not None
    assert drops.arrival is not None


def test_one_transmitters_lines_of_sight_show_the_carrier_term_of_all():
    aodt = {"aod_el": lambda zenith: 90 - zenith, "phase": WITHOUT_CARRIER}
    members = [other(AODT, **aodt, power=lambda power: power + np.array([np.nan, 0])), dataset(AODT, **aodt)]
    expected = from_deepmimo(members, 5, add_carrier_phase=True)
    assert torch.equal(from_deepmimo(members, 5).drops.gain, expected.drops.gain)


def test_deepmimos_faults_name_their_transmitter():
    with pytest.warns(torchra.InputWarning, match="transmitter 1: .* 30.0 dB above free space") as caught:
        from_deepmimo([dataset(), other(power=lambda power: power + 30)], 5)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ([], "empty"),
        ([dataset(), other(aod_az=np.negative)], "transmitter 1: .*clockwise"),
        ([dataset(), other(frequency=28e9)], "transmitter 1: .* 28 GHz, and transmitter 0 at 3.5 GHz"),
        ([dataset(), other(users=datasets.USERS[:3])], "transmitter 1: it has 3 receivers, and transmitter 0 has 5"),
        ([dataset(), other(users=datasets.USERS[[0, 2, 1, 3, 4]])], "its receiver 1 is not where"),
        (
            [dataset(users=datasets.USERS[n : n + 2]) | {"txrx": {"rx_set_id": n}} for n in (1, 3)],
            r"several sets of receivers.*rx_sets=\[1\]",
        ),
    ],
)
def test_members_that_do_not_fit_together_are_refused(members, message):
    with pytest.raises(torchra.InputError, match=message):
        from_deepmimo(members, 5)


def test_snapshots_are_not_sites():
    deepmimo = needs_deepmimo("deepmimo.datasets.dataset")
    snapshots = [deepmimo.Dataset(data | {"name": "floor"}) for data in (dataset(), other())]
    with pytest.raises(torchra.InputError, match="2 snapshots in time"):
        from_deepmimo(deepmimo.DynamicDataset(snapshots, "floor"), 5)


def test_antennas_that_became_transmitters_are_not_sites():
    offsets = np.array([[0, -0.02, 0], [0, 0.02, 0]])
    members = [dataset(SIONNA, mast=datasets.MAST + offset, phase=WITHOUT_CARRIER) for offset in offsets]
    for member in members:
        member["rt_params"]["raw_params"] = {"tx_array_size": 2, "tx_array_ant_pos": offsets.T}
    with pytest.raises(torchra.InputError, match="2 antennas of a Sionna transmitter into transmitters"):
        from_deepmimo(members, 5)
    from_deepmimo(members[0], 5)
