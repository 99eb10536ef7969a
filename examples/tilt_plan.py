"""One bearing and one downtilt for each sector of a town, judged on new users against the best common downtilt.

The objective is proportional fairness, because the sum rate would switch the users at the cell edge off.
"""

import csv
import math
from pathlib import Path

import numpy as np

import torchra

TOWN = Path(__file__).with_name("town.toml")
NEW_USERS = {"random.seed": 1}
DOWNTILTS = range(0, 16)
PLAN_EFFORT = 0.25
# A common downtilt leaves only the beamformers to find. Ten times this effort adds less than 0.001 to the objective.
BASELINE_EFFORT = 0.1
PLAN_COLUMNS = ("site", "sector", "compass bearing (deg)", "mechanical downtilt (deg)")


def make_plan() -> torchra.Solution:
    town = torchra.load_scenario(TOWN)
    return torchra.solve(town, scheme="pose", share="pose", objective="proportional", effort=PLAN_EFFORT)


def plan_rows(plan: torchra.Solution) -> list[tuple[str, str, str, str]]:
    """One row of `PLAN_COLUMNS` for each sector."""
    with TOWN.with_name("town_sites.csv").open() as file:
        names = [row["site"] for row in csv.DictReader(file)]
    sectors_per_site = len(plan.pose_deg[0]) // len(names)
    rows = []
    for panel, (bearing, downtilt, _) in enumerate(plan.pose_deg[0].tolist()):
        site, sector = divmod(panel, sectors_per_site)
        compass_bearing = round(90 - bearing) % 360
        rows.append((names[site], str(sector + 1), str(compass_bearing), f"{abs(downtilt):.1f}"))
    return rows


def on_new_users(plan: torchra.Solution) -> tuple[torchra.Solution, torchra.Solution]:
    """The plan, and the design whose motors follow each drop."""
    solutions = torchra.evaluate(plan, torchra.load_scenario(TOWN, NEW_USERS)).solutions
    return solutions["evaluated"], solutions["per_drop"]


def with_common_downtilt(degrees: float) -> torchra.Solution:
    """The design for the new users in which the sectors keep the bearings of the table."""
    slope = math.tan(math.radians(degrees))
    given = torchra.load_scenario(TOWN).array.sites
    sites = [{"position_m": site.position, "normal": [*site.normal[:2], -slope]} for site in given]
    scenario = torchra.load_scenario(TOWN, NEW_USERS | {"sites": sites})
    return torchra.solve(scenario, scheme="fixed", objective="proportional", effort=BASELINE_EFFORT)


def report(name: str, solution: torchra.Solution) -> None:
    rates = solution.rates.numpy()
    print(f"{name:32}{solution.objective.mean():12.2f}{rates.mean():12.2f}{np.percentile(rates, 5):12.2f}")


def main() -> None:
    plan = make_plan()
    rows = [PLAN_COLUMNS, *plan_rows(plan)]
    with Path("tilt_plan.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    for row in rows:
        print("{:10}{:>8}{:>24}{:>28}".format(*row))

    planned, per_drop = on_new_users(plan)
    common = {degrees: with_common_downtilt(degrees) for degrees in DOWNTILTS}
    # The baseline may choose its downtilt on the new users themselves.
    best = max(common, key=lambda degrees: common[degrees].objective.mean())
    print(f"\n{'on new users; rates in bit/s/Hz':32}{'sum of logs':>12}{'mean rate':>12}{'5% rate':>12}")
    report(f"the best common downtilt, {best} deg", common[best])
    report("the plan", planned)
    report("motors that follow each drop", per_drop)
    gains = (planned.objective - common[best].objective).numpy()
    margin = 1.96 * gains.std() / len(gains) ** 0.5
    print(f"The plan raises the sum of logs by {gains.mean():.2f} ± {margin:.2f} (95% interval).")


if __name__ == "__main__":
    main()
