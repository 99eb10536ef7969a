"""Which designs an evaluation shows, and what each is called."""

from collections.abc import Mapping, Sequence

import numpy as np

from torchra.engine.imperfections import Imperfections
from torchra.experiments.evaluator import Evaluation
from torchra.model.solution import Solution
from torchra.model.statistics import with_interval

# Relative to the objective. A second fit of the same beamformers differs by less than the first of these.
_SAME_REFERENCE, _SAME_AS_EVALUATED = 1e-3, 1e-9


def designs_of(evaluation: Evaluation) -> dict[str, Solution]:
    """By their names in files. The evaluated one is first, and one object may have several names."""
    designs = {
        "evaluated": evaluation.built,
        "ideal": evaluation.ideal,
        "designed": evaluation.designed,
        "per_drop": evaluation.per_drop,
    }
    return {name: design for name, design in designs.items() if design is not None}


def design_labels(evaluation: Evaluation) -> dict[str, str]:
    design = _design_words(evaluation)
    errors = _error_words(evaluation.imperfections)
    return {
        "evaluated": f"{design}, with {errors}" if errors else design,
        "ideal": f"{design}, without errors",
        "designed": f"{design}, without errors, before its beamformers were fitted again",
        "per_drop": "a new design for each drop, with nothing shared" + (" and no errors" if errors else ""),
    }


def _design_words(evaluation: Evaluation) -> str:
    if evaluation.saved_error is not None:
        return "the saved design"
    if not evaluation.kept:
        return "a new design for each drop"
    return "the saved " + _listed([name.replace("_", " ") for name in evaluation.kept])


def _error_words(errors: Imperfections) -> str:
    phrases = {
        f"motor steps of {errors.step_deg:g}°": errors.step_deg,
        f"a pointing error of {errors.error_deg:g}°": errors.error_deg,
        f"elements {errors.position_error_mm:g} mm out of place": errors.position_error_mm,
        f"users that have moved by {errors.user_error_m:g} m": errors.user_error_m,
        f"a channel error of {errors.channel_error_db or 0:g} dB": errors.channel_error_db is not None,
    }
    return _listed([phrase for phrase, applies in phrases.items() if applies])


def _listed(phrases: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def repeated_designs(designs: Mapping[str, Solution]) -> dict[str, str]:
    """The designs whose row would only repeat an earlier one, each with the name of that."""
    repeats: dict[str, str] = {}
    names = list(designs)
    for place, name in enumerate(names):
        earlier = (other for other in names[:place] if other not in repeats)
        same = [other for other in earlier if _is_same(designs[name], designs[other], other == "evaluated")]
        if same:
            repeats[name] = same[0]
    return repeats


def _is_same(design: Solution, other: Solution, is_evaluated: bool) -> bool:
    """A small loss of the evaluated design is a result, so a row stays if it shows one."""
    if not np.array_equal(design.feasible, other.feasible):
        return False
    own, others = (x.objective[x.feasible].numpy() for x in (design, other))
    tolerance = _SAME_AS_EVALUATED if is_evaluated else _SAME_REFERENCE
    is_close = np.abs(own - others).sum() <= tolerance * np.abs(others).sum()
    return bool(is_close) or (not is_evaluated and with_interval(own) == with_interval(others))
