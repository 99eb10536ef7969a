"""Choosing whom to serve under zero forcing, by a beam search over subsets of the users.

Channels are (D, K, M) in units of sqrt(noise / power). With G = H H^H, zero forcing on the subset S gives user k the
SNR p_k / f_k, where the floor f_k is the diagonal of inverse(G_SS). Water-filling sets p_k = w_k * level - f_k.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchra.linear_algebra import pseudo_inverse
from torchra.model.beamforming.downlink import normalize, squared_magnitude
from torchra.model.beamforming.precoding import water_fill

# 70 subsets are all that 8 users have of one size, so up to there the search is exhaustive.
_WIDEST_BEAM = 70
# The beam narrows so that one drop holds no more coefficients than this.
_MOST_COEFFICIENTS = 1 << 16
# A user with a smaller share of its power outside the others' span cannot be told from rounding.
_INDEPENDENT = 1e-12


class _Subsets(NamedTuple):
    """B subsets of s users for each of D drops."""

    members: Tensor  # (D, B, s)
    floors: Tensor  # (D, B, s)
    coefficients: Tensor  # inverse(G_SS) G_S: (D, B, s, K)
    residuals: Tensor  # each user's power outside the span of the members: (D, B, K)
    values: Tensor  # the weighted sum rate in nats, or -inf for an empty place: (D, B)


def beam_width(users: int, elements: int) -> int:
    return max(1, min(_WIDEST_BEAM, 2 ** (users - 1), _MOST_COEFFICIENTS // (users * min(users, elements))))


def best_zf_subsets(channel: Tensor, weights: Tensor, count: int) -> Tensor:
    """Masks (count, D, K) of the subsets with the highest weighted sum rates that were found, best first."""
    drops, users, elements = channel.shape
    gram = channel @ channel.mH
    width = beam_width(users, elements)
    strength = gram.diagonal(dim1=-2, dim2=-1).real
    none = strength.new_zeros(drops, 1, 0)
    subsets = _Subsets(none.long(), none, gram[:, None, :0], strength[:, None], strength.new_zeros(drops, 1))
    masks = strength.new_zeros(drops, count, users).bool()
    values = strength.new_full((drops, count), -torch.inf)
    for _ in range(min(users, elements)):
        subsets = _grow(subsets, gram, weights, width)
        if not subsets.values.isfinite().any():
            break
        found = torch.zeros_like(subsets.residuals, dtype=torch.bool).scatter(-1, subsets.members, True)
        values, best = torch.cat([values, subsets.values], 1).topk(count)
        masks = torch.cat([masks, found], 1).take_along_dim(best.unsqueeze(-1), 1)
    return torch.where(values.isfinite().unsqueeze(-1), masks, masks[:, :1]).transpose(0, 1)


def subset_zf(channel: Tensor, weights: Tensor, masks: Tensor) -> Tensor:
    """Beamformers (..., D, M, K) of total power 1: zero forcing with water-filling on the users in `masks`."""
    chosen = channel * masks.unsqueeze(-1)
    return water_fill(chosen, pseudo_inverse(normalize(chosen, -1)), 1.0, 1.0, weights * masks)


def _grow(subsets: _Subsets, gram: Tensor, weights: Tensor, width: int) -> _Subsets:
    """The best `width` different subsets that have one user more."""
    members, floors, coefficients, residuals, values = subsets
    drops, users = weights.shape
    rows = torch.arange(drops, device=gram.device).unsqueeze(-1)
    everyone = torch.arange(users, device=gram.device)
    # Every subset with every new user: (D, B, s + 1, K).
    residual = residuals[:, :, None]
    scaled_floors = floors[..., None] * residual + squared_magnitude(coefficients)
    new_floors = torch.cat([scaled_floors, torch.ones_like(residual)], 2) / residual
    new_members = torch.cat([members[..., None].expand(-1, -1, -1, users), everyone.expand_as(new_floors[:, :, :1])], 2)
    own_weights = weights[rows[..., None, None], new_members]
    shares = own_weights / own_weights.sum(2, keepdim=True)
    powers = shares + (shares * new_floors.sum(2, keepdim=True) - new_floors)
    # If water-filling switches a member off, a smaller subset is at least as good, and so it is for any larger one.
    usable = (powers > 0).all(2) & (residuals > _INDEPENDENT * gram.diagonal(dim1=-2, dim2=-1).real.unsqueeze(1))
    rates = (own_weights * torch.log1p(powers / new_floors)).sum(2)
    new_values = torch.where(usable & values.isfinite().unsqueeze(-1), rates, -torch.inf).flatten(1)
    new_values, chosen = _without_repeats(new_values, new_members).topk(min(width, new_values.shape[1]))
    parent, user = chosen // users, chosen % users

    # The block inverse of G_SS with a last row and column for the new user.
    coefficients, residuals, members = coefficients[rows, parent], residuals[rows, parent], members[rows, parent]
    on_members = coefficients.take_along_dim(user[..., None, None], -1)
    to_members = gram[rows.unsqueeze(-1), user.unsqueeze(-1), members].unsqueeze(-2)
    own_residual = residuals.gather(-1, user.unsqueeze(-1))
    last = (gram[rows, user].unsqueeze(-2) - to_members @ coefficients) / own_residual.unsqueeze(-1)
    return _Subsets(
        new_members[rows, parent, :, user],
        new_floors[rows, parent, :, user],
        torch.cat([coefficients - on_members * last, last], 2),
        (residuals - squared_magnitude(last[:, :, 0]) * own_residual).scatter(-1, user.unsqueeze(-1), 0.0),
        new_values,
    )


def _without_repeats(values: Tensor, members: Tensor) -> Tensor:
    """`values` (D, B K), with -inf for a subset that an earlier place holds too, in another order."""
    # The sum of scrambled numbers is a subset's hash; it wraps around in int64.
    scrambled = (members + 1) * 0x2545F4914F6CDD1D
    hashes = ((scrambled ^ (scrambled >> 29)) * 0x5851F42D4C957F2D).sum(2).flatten(1)
    hashes, order = torch.where(values.isfinite(), hashes, 0).sort(-1)
    repeated = torch.zeros_like(values, dtype=torch.bool).scatter(-1, order[:, 1:], hashes[:, 1:] == hashes[:, :-1])
    return values.masked_fill(repeated, -torch.inf)
