"""Draws the paper's figures and tests its claims."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchra.errors import require
from torchra.experiments.paper import separation
from torchra.experiments.paper.figure import Claim
from torchra.experiments.paper.multiuser import STUDIES
from torchra.io.figure_formats import figure_files
from torchra.io.output import atomic, write_csv
from torchra.report.tables import Table
from torchra.sweeps.grid import PreparedSweep
from torchra.sweeps.method_config import make_configs
from torchra.sweeps.points import Sweep
from torchra.sweeps.resumable import ResumableFolder, require_unchanged_source
from torchra.sweeps.workers import Workers

_TWO_USERS = {2: separation.figure_2, 3: separation.figure_3, 4: separation.figure_4}
FIGURES = (*_TWO_USERS, *STUDIES)
_DROPS, _QUICK_DROPS = 100, 8
# The paper counts whole rounds, so its figures run the inner loops in full.
_FULL_AO = {"short_share": 1}
_QUICK_AO = {"rounds": 20, "exact_rounds": 1}
_CLAIM_COLUMNS = ("figure", "claim", "verdict", "evidence")


class _ReproductionFolder(ResumableFolder):
    kind = "reproduction"
    outputs = ("sweeps", "claims.csv", "claims.md", *figure_files("fig[0-9]*"), "fig[0-9]*.csv")
    other_request = "figures made with other settings"

    def has_same_request(self, record: Mapping[str, Any]) -> bool:
        saved, asked = record.get("settings"), self.request["settings"]
        if self.is_current(record) or not isinstance(saved, dict):
            return saved == asked
        # Another source may know more settings, or fewer.
        return all(saved[key] == asked[key] for key in saved.keys() & asked.keys())


class Reproduction:
    """Checks its arguments and its folder when it is made. Run again on the same folder, it resumes or adds figures."""

    def __init__(
        self,
        figures: Sequence[int],
        path: Path,
        formats: Sequence[str],
        *,
        method: str,
        start: str | None,
        quick: bool,
        drops: int | None,
        **common: Any,
    ) -> None:
        self._figures = sorted(set(figures or FIGURES))
        self._path = path
        self._formats = formats
        drops = drops or (_QUICK_DROPS if quick else _DROPS)
        self._claims: dict[str, list[list[Any]]] = {}
        require_unchanged_source()
        require(start is None or method != "search", "search has many starts of its own; leave out --start")
        start = None if method == "search" else start or "aimed"
        settings = {"method": method, "start": start, "quick": quick, "drops": drops, **common}
        self._folder = _ReproductionFolder(path, {"settings": settings})
        resumes = self._folder.is_current(self._folder.check() or {})
        self._sweeps = {}
        options: dict[str, Any] = {"start": start} if start else {}
        if method == "ao":
            options |= _QUICK_AO if quick else _FULL_AO
        for number in self._figures:
            require(number in FIGURES, f"there is no figure {number} to reproduce; choose from 2 to 9")
            if study := STUDIES.get(number):
                vary = {**study.vary, next(iter(study.vary)): study.quick} if quick else study.vary
                configs = make_configs([method], study.schemes, options, **common)
                sweep = Sweep(None, vary, configs, {"random.drops": drops, **(study.fixed or {})}, trace=study.trace)
                self._sweeps[number] = PreparedSweep(sweep, path / "sweeps" / f"fig{number}", check_folder=resumes)

    @property
    def jobs(self) -> int:
        return sum(self._sweeps[number].jobs if number in self._sweeps else 1 for number in self._figures)

    @property
    def uses_gpu(self) -> bool:
        return any(sweep.uses_gpu for sweep in self._sweeps.values())

    def run(self, workers: Workers, advance: Callable[[int], None] = lambda jobs: None) -> Table:
        """Returns the table of claims."""
        self._claims = self._folder.open().get("claims", {})
        self._save_claims()
        for number in self._figures:
            if number in _TWO_USERS:
                plots, claims = _TWO_USERS[number]()
                advance(1)
            else:
                plots, claims = STUDIES[number].read(self._sweeps[number].run(workers, advance))
            for plot in plots:
                plot.save(self._path, self._formats)
            self._claims[str(number)] = [_row(number, claim) for claim in claims]
            self._save_claims()
        return self._table()

    def _table(self) -> Table:
        return Table(_CLAIM_COLUMNS, [row for _, rows in sorted(self._claims.items()) for row in rows])

    def _save_claims(self) -> None:
        self._folder.save(claims=self._claims)
        write_csv(self._path / "claims.csv", *self._table())
        with atomic(self._path / "claims.md") as partial:
            partial.write_text(self._table().markdown(), encoding="utf-8")


def _row(figure: int, claim: Claim) -> list[str]:
    verdict = {True: "holds", False: "does not hold", None: "no verdict"}[claim.holds]
    return [str(figure), claim.statement, verdict, claim.evidence]
