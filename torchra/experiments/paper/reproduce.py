"""Draws the paper's figures and tests its claims."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchra.errors import require
from torchra.experiments.contenders import make_contenders
from torchra.experiments.paper import two_users
from torchra.experiments.paper.figure import Claim
from torchra.experiments.paper.multiuser import STUDIES
from torchra.experiments.sweep import PreparedSweep, Sweep
from torchra.experiments.workers import Workers
from torchra.io.output import MARKERS, atomic, make_folder, read_json, write_csv, write_json
from torchra.report.tables import Table

_TWO_USERS = {2: two_users.figure_2, 3: two_users.figure_3, 4: two_users.figure_4}
FIGURES = (*_TWO_USERS, *STUDIES)
_DROPS, _QUICK_DROPS = 100, 8
# Short inner loops cost AO several percent at high power, which must not count against the paper's claims.
_FULL_AO = {"rounds": 50, "short_share": 1}
_CLAIM_COLUMNS = ("figure", "claim", "verdict", "evidence")


class Reproduction:
    """Checks its arguments and its folder when it is made. Run again on the same folder, it resumes or adds figures."""

    def __init__(
        self, figures: Sequence[int], path: Path, *, method: str, quick: bool, drops: int | None, **common: Any
    ) -> None:
        self._figures, self._path = sorted(set(figures or FIGURES)), path
        drops = drops or (_QUICK_DROPS if quick else _DROPS)
        self._settings = {"method": method, "quick": quick, "drops": drops, **common}
        self._claims: dict[str, list[list[Any]]] = {}
        marker = path / MARKERS["reproduction"]
        if marker.is_file():
            record = read_json(marker)
            require(
                record.get("settings") == self._settings,
                f"{path}: it holds figures made with other settings; choose another folder",
            )
            self._claims = record.get("claims", {})
        elif path.is_dir():
            require(not any(path.glob("[!.]*")), f"{path}: it holds other work; choose an empty folder")
        self._sweeps = {}
        options = _FULL_AO if method == "ao" and not quick else {}
        for number in self._figures:
            require(number in FIGURES, f"there is no figure {number} to reproduce; choose from 2 to 9")
            if study := STUDIES.get(number):
                vary = {**study.vary, next(iter(study.vary)): study.quick} if quick else study.vary
                contenders = make_contenders([method], study.schemes, options, **common)
                sweep = Sweep(None, vary, contenders, {"random.drops": drops, **(study.fixed or {})}, trace=study.trace)
                self._sweeps[number] = PreparedSweep(sweep, path / "sweeps" / f"fig{number}")

    @property
    def jobs(self) -> int:
        return sum(self._sweeps[number].jobs if number in self._sweeps else 1 for number in self._figures)

    def run(self, workers: Workers, advance: Callable[[int], None] = lambda jobs: None) -> Table:
        """Returns the table of claims."""
        make_folder(self._path, "reproduction")
        self._save_claims()
        for number in self._figures:
            if number in _TWO_USERS:
                plots, claims = _TWO_USERS[number]()
                advance(1)
            else:
                plots, claims = STUDIES[number].read(self._sweeps[number].run(workers, advance))
            for plot in plots:
                plot.save(self._path)
            self._claims[str(number)] = [_row(number, claim) for claim in claims]
            self._save_claims()
        return self._table()

    def _table(self) -> Table:
        return Table(_CLAIM_COLUMNS, [row for _, rows in sorted(self._claims.items()) for row in rows])

    def _save_claims(self) -> None:
        write_json(
            self._path / MARKERS["reproduction"], {"format": 1, "settings": self._settings, "claims": self._claims}
        )
        write_csv(self._path / "claims.csv", *self._table())
        with atomic(self._path / "claims.md") as partial:
            partial.write_text(self._table().markdown(), encoding="utf-8")


def _row(figure: int, claim: Claim) -> list[str]:
    return [str(figure), claim.statement, "holds" if claim.holds else "does not hold", claim.evidence]
