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


def with_common_downtilt(degrees: int) -> torchra.Solution:
    """The sectors keep the bearings of the table."""
    slope = math.tan(math.radians(degrees))
    sites = [{"position_m": site.position, "normal": [*site.normal[:2], -slope]} for site in town.array.sites]
    scenario = torchra.load_scenario(TOWN, NEW_USERS | {"sites": sites})
    return torchra.solve(scenario, scheme="fixed", objective="proportional", effort=0.1)


def report(name: str, solution: torchra.Solution) -> None:
    rates = solution.rates.numpy()
    print(f"{name:32}{solution.objective.mean():12.2f}{rates.mean():12.2f}{np.percentile(rates, 5):12.2f}")


town = torchra.load_scenario(TOWN)
plan = torchra.solve(town, scheme="pose", share="pose", objective="proportional", effort=0.25)
with TOWN.with_name("town_sites.csv").open() as file:
    names = [row["site"] for row in csv.DictReader(file)]
rows = [("site", "sector", "compass bearing (deg)", "mechanical downtilt (deg)")]
for panel, (bearing, downtilt, _) in enumerate(plan.pose_deg[0].tolist()):
    rows.append((names[panel // 3], str(panel % 3 + 1), str(round(90 - bearing) % 360), f"{abs(downtilt):.1f}"))
with Path("tilt_plan.csv").open("w", newline="") as file:
    csv.writer(file).writerows(rows)
for row in rows:
    print("{:10}{:>8}{:>24}{:>28}".format(*row))

judged = torchra.evaluate(plan, torchra.load_scenario(TOWN, NEW_USERS)).solutions
common = {degrees: with_common_downtilt(degrees) for degrees in DOWNTILTS}
# The baseline may choose its downtilt on the new users themselves.
best = max(common, key=lambda degrees: common[degrees].objective.mean())
print(f"\n{'on new users; rates in bit/s/Hz':32}{'sum of logs':>12}{'mean rate':>12}{'5% rate':>12}")
report(f"the best common downtilt, {best} deg", common[best])
report("the plan", judged["evaluated"])
report("motors that follow each drop", judged["per_drop"])
gains = (judged["evaluated"].objective - common[best].objective).numpy()
margin = 1.96 * gains.std() / len(gains) ** 0.5
print(f"The plan raises the sum of logs by {gains.mean():.2f} ± {margin:.2f} (95% interval).")
