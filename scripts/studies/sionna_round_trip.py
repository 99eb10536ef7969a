"""Writes docs/studies/sionna-round-trip.md: the designs of examples/sionna_round_trip.py, traced again in Sionna RT."""

from collections.abc import Callable
from importlib.metadata import version

import numpy as np
import torch
from load_example import load_example
from study_page import Page

DROPS = {"Florence": 5, "Munich": 4}
POLARIZED, BLIND, UNMOVED = "optimized with polarization", "optimized blind to it", "unmoved"

Trip = dict[str, np.ndarray]
"""What the example's `round_trip` returns."""
City = dict[str, Trip]
"""The round trip of each design by name."""


def measure(city: str, drops: int) -> City:
    example = load_example("sionna_round_trip")
    scene, paths = example.trace_city(city.lower(), drops, example.SAMPLES)
    return dict(example.round_trips(scene, paths, example.SAMPLES))


def mean_wsr(rates: np.ndarray) -> float:
    return float(rates.sum(axis=1).mean())


def relative_change(trip: Trip, rates: str) -> float:
    """How far the WSR of these `rates` is above the prediction, as a share of it."""
    return mean_wsr(trip[rates]) / mean_wsr(trip["predicted"]) - 1


def in_each(cities: dict[str, City], value: Callable[[City], float], style: str) -> str:
    """Such as "1% in Florence and 2% in Munich"."""
    return " and ".join(f"{value(city):{style}} in {name}" for name, city in cities.items())


def add_results(page: Page, cities: dict[str, City]) -> None:
    rows = [
        (name, design, *(f"{mean_wsr(trip[rates]):.2f}" for rates in ("predicted", "kept", "refitted")))
        for name, city in cities.items()
        for design, trip in city.items()
    ]
    page.table(("city", "design", "torchra predicts", "Sionna, same beamformers", "Sionna, beamformers refitted"), rows)

    def refitted_change(city: City) -> float:
        return relative_change(city[POLARIZED], "refitted")

    def gain_over_unmoved(city: City) -> float:
        return mean_wsr(city[POLARIZED]["refitted"]) / mean_wsr(city[UNMOVED]["refitted"]) - 1

    def loss_without_refit(city: City) -> float:
        return -relative_change(city[POLARIZED], "kept")

    def blind_shortfall(city: City) -> float:
        return -relative_change(city[BLIND], "refitted")

    page.finding(
        all(abs(refitted_change(city)) < 0.03 and gain_over_unmoved(city) > 0 for city in cities.values()),
        f"""**The pose and the boresights carry over.** With beamformers that are refitted to Sionna's channel, the
        design with polarization differs from its prediction by {in_each(cities, refitted_change, "+.1%")}. It is above
        the unmoved array by {in_each(cities, gain_over_unmoved, ".0%")}. The unmoved array has no downtilt;
        [the study of the motors](motors.md) has stronger fixed baselines.""",
    )
    losses = [loss_without_refit(city) for city in cities.values()]
    page.finding(
        min(losses) > 0 and max(losses) > 0.03,
        f"""**The beamformers need not carry over.** Without a refit, that design loses
        {in_each(cities, loss_without_refit, ".1%")}. Compute the beamformers from the channel on which they will be
        used, with `torchra.beamform`.""",
    )
    page.finding(
        all(blind_shortfall(city) > 0.03 for city in cities.values()),
        f"""**A design that is blind to polarization falls short of its prediction**, even with refitted beamformers:
        by {in_each(cities, blind_shortfall, ".0%")}. The size of that loss is partly chance. A square array that is
        rolled by 90° is just as good in the blind model, but it has another polarization.""",
    )


def path_row(city: str, trip: Trip, users: np.ndarray, paths: str) -> tuple[str, ...]:
    """The part of the mean WSR that the `users` (D, K) have."""
    predicted, kept = (f"{mean_wsr(trip[rates] * users):.2f}" for rates in ("predicted", "kept"))
    return city, f"{users.sum()} with {paths}", predicted, kept, f"{trip['error_db'][users].max():.0f} dB"


def loss_share_of_other_paths(city: City) -> float:
    trip = city[POLARIZED]
    losses = trip["predicted"] - trip["kept"]
    return float(losses[~trip["same_paths"]].sum() / losses.sum())


def add_cause(page: Page, cities: dict[str, City]) -> None:
    page.text(
        """torchra gives every element the paths of the array's centre. In a ray tracer without diffraction, a shadow
        has a sharp edge. If that edge crosses the array, some elements have a path that others lack, and signal leaks
        into the user's nulls."""
    )
    page.finding(
        all(loss_share_of_other_paths(city) > 0.8 for city in cities.values()),
        f"""The table splits the WSR of the design with polarization between two groups of users. In the first, every
        element has as many paths to the user as the centre has. The other users account for nearly all of the loss:
        {in_each(cities, loss_share_of_other_paths, ".0%")}.""",
    )
    rows = []
    for name, city in cities.items():
        trip = city[POLARIZED]
        for paths, users in (("the same paths", trip["same_paths"]), ("other paths", ~trip["same_paths"])):
            if users.any():
                rows.append(path_row(name, trip, users, paths))
    page.table(("city", "users", "torchra predicts", "Sionna, same beamformers", "worst channel error"), rows)
    page.text(
        """A channel error is the power of the difference between the two channels of a user, relative to the power of
        Sionna's. The edge of a real shadow is softened by diffraction, which neither trace includes."""
    )


def add_introduction(page: Page) -> None:
    example = load_example("sionna_round_trip")
    drops = " and ".join(f"{count} drops in {city}" for city, count in DROPS.items())
    page.text(
        """This page checks torchra's designs in a ray tracer. Sionna RT traces a city from the centre of the array,
        and torchra optimizes a 3 x 3 array of cosine elements on those paths. Each design then goes back into Sionna,
        which traces every element on its own, with vertical polarization."""
    )
    page.text(
        f"""`{page.command}` writes the page, in about 25 minutes on one core. It needs
        [the `sionna` extra](../ray-tracers.md), and uses the functions of
        [sionna_round_trip.py](../../examples/sionna_round_trip.py). These numbers are from Sionna RT
        {version("sionna-rt")}, whose scenes are built from map data ©
        [OpenStreetMap contributors](https://www.openstreetmap.org/copyright)."""
    )
    page.text(
        """Most numbers change in their last digits from one run to the next. Those of the blind design can change by
        much more."""
    )
    page.heading("The round trip")
    page.text(
        f"""The table gives the mean weighted sum rate (WSR) in bit/s/Hz, over {drops}. A drop has
        {example.USERS_PER_DROP} users, and the array sends {example.SETTINGS["radio.power_dbm"]} dBm at
        {example.FREQUENCY_HZ / 1e9:g} GHz. So few drops compare two channel models on the same users, but they do not
        give the mean rate of a city. The blind design uses the paper's model, which has no polarization. A refit keeps
        the old beamformers in a drop in which they are better."""
    )


def main() -> None:
    torch.set_num_threads(1)
    page = Page("sionna-round-trip", "The round trip through Sionna RT")
    add_introduction(page)
    cities = {city: measure(city, drops) for city, drops in DROPS.items()}
    add_results(page, cities)
    page.heading("Why the beamformers lose")
    add_cause(page, cities)
    page.write()


if __name__ == "__main__":
    main()
