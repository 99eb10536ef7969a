"""Batches of linear programs in three variables, by the dual simplex method (Nocedal and Wright, 2006)."""

import torch
from torch import Tensor

# After this many pivots, the rule of Bland (1977) takes over: it is slower, but degenerate programs cannot cycle.
_GREEDY_PIVOTS = 16


def maximize_in_box(objective: Tensor, rows: Tensor, bounds: Tensor, radius: float) -> Tensor:
    """The x (..., 3) that maximizes `objective` (..., 3) . x subject to rows @ x <= bounds and |x|_inf <= radius.

    The `rows` (..., K, 3) have lengths up to about 1, and no `bounds` (..., K) are negative, so that 0 is feasible.
    The method starts at the box's best corner and brings in only violated rows, at a cost linear in K for each.
    """
    shape, dtype = objective.shape, objective.dtype
    objective = objective.double().reshape(-1, 3).nan_to_num(0.0, 0.0, 0.0)
    count = len(objective)
    identity = torch.eye(3, dtype=torch.float64, device=objective.device)
    rows = torch.cat([torch.cat([identity, -identity]).expand(count, 6, 3), rows.double().reshape(count, -1, 3)], 1)
    bounds = torch.cat([objective.new_full((count, 6), radius), bounds.double().reshape(count, -1)], 1)
    axes = torch.arange(3, device=rows.device)
    programs = torch.arange(count, device=rows.device)
    signs = torch.where(objective < 0, -1.0, 1.0).double()
    # The three binding rows; the inverse of their matrix; and the multipliers that make them sum to the objective.
    basis = axes + 3 * (objective < 0)
    inverse = torch.diag_embed(signs)
    multipliers = objective.abs()
    vertex = signs * radius
    for pivot in range(_GREEDY_PIVOTS + 8 * rows.shape[1]):
        excess = (rows * vertex.unsqueeze(1)).sum(-1) - bounds
        violated = excess > 1e-13 * radius
        open_programs = violated.any(-1)
        if not open_programs.any():
            break
        entering = excess.argmax(-1) if pivot < _GREEDY_PIVOTS else violated.int().argmax(-1)
        coordinates = (rows[programs, entering].unsqueeze(-1) * inverse).sum(1)
        usable = coordinates > 1e-14 * coordinates.abs().amax(-1, keepdim=True)
        ratios = torch.where(usable, multipliers / coordinates, torch.inf)
        ratio = ratios.amin(-1, keepdim=True)
        leaving = torch.where(ratios == ratio, basis, rows.shape[1]).argmin(-1)
        moving = (open_programs & usable.any(-1)).unsqueeze(-1)
        replaced = moving & (axes == leaving.unsqueeze(-1))
        edge = torch.where(moving, inverse[programs, :, leaving] / coordinates[programs, leaving].unsqueeze(-1), 0)
        vertex = vertex - edge * excess[programs, entering].unsqueeze(-1)
        column = edge.unsqueeze(-1)
        inverse = torch.where(replaced.unsqueeze(1), column, inverse - column * coordinates.unsqueeze(1))
        ratio = torch.where(moving, ratio, 0)
        multipliers = torch.where(replaced, ratio, (multipliers - ratio * coordinates).clamp_min(0))
        basis = torch.where(replaced, entering.unsqueeze(-1), basis)
    return vertex.to(dtype).reshape(shape)
