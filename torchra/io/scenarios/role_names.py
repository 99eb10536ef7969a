"""Roles as files and callers write them: as words, or as their codes."""

import numpy as np

from torchra.errors import InputError, suggestion
from torchra.model.roles import ROLES

_CODES = {"": 0} | {name: code for code, role in enumerate(ROLES) for name in (role, f"{role}s")}


def _word(text: str) -> str:
    return text.strip().casefold()


def names_a_role(text: str) -> bool:
    return bool(_word(text)) and _word(text) in _CODES


def role_code(text: str, where: str) -> int:
    """An empty text stands for a user."""
    if _word(text) not in _CODES:
        raise InputError(f"{where}: '{text[:40]}' is not a role; {suggestion(_word(text), ROLES)}")
    return _CODES[_word(text)]


def role_codes(values: np.ndarray, where: str) -> np.ndarray:
    if values.dtype.kind in "US":
        texts = np.char.decode(values, "latin-1") if values.dtype.kind == "S" else values
        words, places = np.unique(texts, return_inverse=True)
        return np.array([role_code(str(word), where) for word in words], np.int64)[places].reshape(values.shape)
    if not np.isin(values, range(len(ROLES))).all():
        codes = ", ".join(f"{code} ({role})" for code, role in enumerate(ROLES))
        raise InputError(f"{where} must hold the names of roles, or the codes {codes}")
    return values.astype(np.int64)
