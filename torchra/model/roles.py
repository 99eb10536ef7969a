"""The roles of receivers. Only a user has a rate, must be visible, and counts in reports."""

from typing import Literal, get_args

from torch import Tensor

from torchra.errors import require_choice

Role = Literal["user", "eavesdropper", "target", "protected"]
ROLES: tuple[str, ...] = get_args(Role)
"""A role's code is its place here."""
PADDING = -1


def has_role(codes: Tensor, role: str) -> Tensor:
    require_choice("role", role, ROLES)
    return codes == ROLES.index(role)
