"""Writes docs/studies/paper-figures.md and its figures, from runs of `torchra reproduce`."""

import argparse
import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from study_page import FIGURE_FORMATS, FOLDER, ROOT, Page, figure_link

from torchra.io.output import MARKERS

HOLDS, FAILS = "holds", "does not hold"
SKIP_FLAG = "--skip-unmoved"


class Run(NamedTuple):
    """One call of `torchra reproduce`. `minutes` is roughly its time on one core."""

    label: str
    folder: str
    arguments: str
    minutes: int


AIMED = Run("AO, aimed start", "ao-aimed", "", 15)
UNMOVED = Run("AO, unmoved start", "ao-unmoved", "5 6 7 8 9 --start unmoved", 50)
SEARCH = Run("search", "search", "5 6 7 8 9 --method search", 1)
TWO_USER_FIGURES = {
    "2": "the least correlation",
    "3a": "the correlation at p = 0",
    "3b": "the WSR at p = 0",
    "4": "the WSR at p = 4",
}
SIX_USER_FIGURES = {
    "5": "convergence",
    "6": "power",
    "7": "directivity",
    "8": "the steering limit",
    "9": "isotropic elements",
}


class Claim(NamedTuple):
    """A row of claims.csv."""

    figure: str
    claim: str
    verdict: str
    evidence: str


Claims = dict[Run, list[Claim]]


def reproduce(run: Run, runs: Path, workers: int | None) -> None:
    """It resumes from what the folder holds, unless torchra's source has changed since."""
    command = [sys.executable, "-m", "torchra", "reproduce", *run.arguments.split(), "--out", str(runs / run.folder)]
    command += ["--figures", ",".join(FIGURE_FORMATS)]
    if workers is not None:
        command += ["--workers", str(workers)]
    status = subprocess.run(command).returncode
    if status != 0:
        raise SystemExit(status)


def read_csv(file: Path) -> list[dict[str, str]]:
    with file.open(encoding="utf-8", newline="") as lines:
        return list(csv.DictReader(lines))


def read_claims(folder: Path) -> list[Claim]:
    return [Claim(**row) for row in read_csv(folder / "claims.csv")]


def read_curve(file: Path, name: str, x_column: str) -> dict[float, float]:
    """The mean WSR by x."""
    return {float(row[x_column]): float(row["wsr"]) for row in read_csv(file) if row["curve"] == name}


def shown_verdict(claim: Claim) -> str:
    return f"**{claim.verdict}**" if claim.verdict == FAILS else claim.verdict


def claim_rows(claims: Claims, figure: str) -> list[list[str]]:
    """One row for each claim of the figure, with one cell for each run."""
    cells: dict[str, dict[Run, str]] = {}
    for run in claims:
        for claim in claims[run]:
            if claim.figure == figure:
                # The page gives the unit once, which keeps the table narrow.
                evidence = claim.evidence.replace(" bit/s/Hz", "")
                cells.setdefault(claim.claim, {})[run] = f"{shown_verdict(claim)}:<br>{evidence}"
    return [[statement, *(by_run.get(run, "not tested") for run in claims)] for statement, by_run in cells.items()]


def failed(claims: list[Claim]) -> list[Claim]:
    return [claim for claim in claims if claim.verdict == FAILS]


def add_summary(page: Page, claims: Claims) -> None:
    page.text(
        """This page draws figures 2 to 9 of the paper, and tests what its text says about them. We do not have the
        paper's own plots, and it leaves [several settings open](../model.md). So we do not claim that our curves have
        the same heights."""
    )
    page.text(
        f"""`{page.command}` writes the page from the runs below, and resumes them if it was interrupted. AO is the
        paper's alternating optimization, and [`search`](../methods.md) is torchra's default method."""
    )
    rows = []
    for run in claims:
        command = f"torchra reproduce {run.arguments}".strip()
        tested = sum(claim.verdict in (HOLDS, FAILS) for claim in claims[run])
        held = tested - len(failed(claims[run]))
        rows.append((run.label, f"`{command}`", f"about {run.minutes}", f"{held} of {tested}"))
    page.table(("run", "command", "minutes on one core", "claims that hold"), rows)
    page.finding(
        not failed(claims[AIMED]),
        """**Every claim that can be tested holds for AO from the aimed start.** This AO differs from the paper's text
        in [three ways](../methods.md). It starts with the array aimed at the users. Each round also restarts WMMSE.
        From the third round on, it uses a cheaper line search and WMMSE step.""",
    )


def add_unmoved_start(page: Page, claims: Claims) -> None:
    if UNMOVED not in claims:
        page.text(
            f"""**These verdicts are for the aimed start only.** The start decides much of AO's result, so say which one
            you used when you compare with AO. Without `{SKIP_FLAG}`, the command also tests the claims from the unmoved
            array, with `torchra reproduce {UNMOVED.arguments}`. That run is several times slower."""
        )
        return
    page.finding(
        len(failed(claims[UNMOVED])) > 1,
        f"""**From the unmoved start, {len(failed(claims[UNMOVED]))} claims fail.** That run also restarts WMMSE, but
        takes no cheaper steps. The unmoved array looks over the users' heads, and AO moves the geometry while the
        beamformers are held fixed. The higher the power and the narrower the beam, the less it can move in that way. So
        say which start you used when you compare with AO.""",
    )


def add_two_users(page: Page, claims: Claims) -> None:
    page.heading("Two users")
    page.text(
        """Figure 2 comes from a dense search over poses, which does not use the closed form. Figures 3 and 4 use the
        method `two-user` on the true channel. These figures have no random drops, so they have no bands. WSR is the
        weighted sum rate, in bit/s/Hz."""
    )
    for pair in (("2", "3a"), ("3b", "4")):
        titles = [f"Figure {figure}: {TWO_USER_FIGURES[figure]}" for figure in pair]
        page.table(titles, [[figure_link(f"fig{figure}", f"Figure {figure}") for figure in pair]])
    rows = [
        (claim.figure, claim.claim, f"{shown_verdict(claim)}: {claim.evidence}")
        for claim in claims[AIMED]
        if claim.figure not in SIX_USER_FIGURES
    ]
    page.table(("figure", "claim", "verdict"), rows)


def add_directivity_remark(page: Page, runs: Path) -> None:
    file = runs / AIMED.folder / "fig7.csv"
    pose = read_curve(file, "Pose only", "directivity")
    boresight = read_curve(file, "Boresight only", "directivity")
    peak = max(pose, key=pose.__getitem__)
    last = max(pose)
    late_rise = boresight[last] - boresight[last / 2]
    page.finding(
        peak < last and 0 < late_rise < 1,
        f"""With AO from the aimed start, pose-only does not stay at its best value. It falls by
        {pose[peak] - pose[last]:.1f} bit/s/Hz from p = {peak:g} to p = {last:g}. Boresight-only rises by only
        {late_rise:.1f} bit/s/Hz from p = {last / 2:g} to p = {last:g}, so that claim can fail with fewer drops.""",
    )


def add_isotropic_remark(page: Page, runs: Path) -> None:
    file = runs / SEARCH.folder / "fig9.csv"
    joint = read_curve(file, "Joint, 3 x 3", "power_dbm")
    pose = read_curve(file, "Pose only, 3 x 3", "power_dbm")
    page.finding(
        joint and all(joint[power] > pose[power] for power in joint),
        """At p = 0, an element still sends nothing backwards. `search` aims the elements so that some users are behind
        them and get no interference from them. That is why its joint scheme beats its pose-only scheme. Such a design
        relies on a sharp edge of the pattern, which no real element has.""",
    )


def add_six_users(page: Page, claims: Claims, runs: Path) -> None:
    record = json.loads((runs / AIMED.folder / MARKERS["reproduction"]).read_text(encoding="utf-8"))
    page.heading("Six users")
    page.text(
        f"""Each point is the mean of the same {record["settings"]["drops"]} drops, with its 95% band. AO has its
        default number of rounds, and the paper's numbers of inner steps (`short_share=1`). A verdict compares means,
        and its numbers are in bit/s/Hz. A list has one value for each point of the figure."""
    )
    for figure, subject in SIX_USER_FIGURES.items():
        page.heading(f"Figure {figure}: {subject}", level=3)
        with_ao = figure_link(f"fig{figure}", f"Figure {figure} with AO")
        with_search = figure_link(f"fig{figure}-search", f"Figure {figure} with search")
        page.table((AIMED.label, SEARCH.label), [(with_ao, with_search)])
        page.table(("claim", *(run.label for run in claims)), claim_rows(claims, figure))
        if figure == "5":
            page.text('The paper gives no number for "a few iterations", so that claim has no verdict.')
        elif figure == "7":
            add_directivity_remark(page, runs)
        elif figure == "9":
            add_isotropic_remark(page, runs)


def copy_figures(runs: Path) -> None:
    for suffix in FIGURE_FORMATS:
        for figure in TWO_USER_FIGURES | SIX_USER_FIGURES:
            shutil.copyfile(runs / AIMED.folder / f"fig{figure}.{suffix}", FOLDER / f"figures/fig{figure}.{suffix}")
        for figure in SIX_USER_FIGURES:
            target = FOLDER / f"figures/fig{figure}-search.{suffix}"
            shutil.copyfile(runs / SEARCH.folder / f"fig{figure}.{suffix}", target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default_runs = ROOT / "runs/studies/paper-figures"
    parser.add_argument("--runs", type=Path, default=default_runs, help="the folder to write the runs, or to resume in")
    parser.add_argument("--workers", type=int, help="the number of processes; by default one per core")
    parser.add_argument(SKIP_FLAG, action="store_true", help="leave out the slowest run, AO from the unmoved start")
    arguments = parser.parse_args()
    chosen = (AIMED, SEARCH) if arguments.skip_unmoved else (AIMED, UNMOVED, SEARCH)
    for run in chosen:
        reproduce(run, arguments.runs, arguments.workers)
    claims = {run: read_claims(arguments.runs / run.folder) for run in chosen}
    page = Page("paper-figures", "The paper's figures")
    if arguments.skip_unmoved:
        page.command += f" {SKIP_FLAG}"
    add_summary(page, claims)
    add_unmoved_start(page, claims)
    add_two_users(page, claims)
    add_six_users(page, claims, arguments.runs)
    page.write()
    copy_figures(arguments.runs)


if __name__ == "__main__":
    main()
