"""Which elements may send which streams. A cell is a set of elements that share their data.

With C cells, the beamformers are zero outside C blocks. Solvers keep only those, as (D, N, C, M / C, U), where U is the
most streams of one cell. So their work grows with the square of the number of sites, and not with its cube.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class OneCell(NamedTuple):
    """All elements send all streams: one site, or joint transmission. It has the methods of `Cells`."""

    @property
    def size(self) -> int:
        return 1

    def split(self, matrix: Tensor) -> Tensor:
        return matrix.unsqueeze(2)

    def own(self, values: Tensor) -> Tensor:
        return values

    def by_stream(self, blocks: Tensor) -> Tensor:
        return blocks.squeeze(2)

    def beamformers(self, blocks: Tensor) -> Tensor:
        return blocks.squeeze(2)


class Cells(NamedTuple):
    """Each of J streams is sent by one site.

    Attributes:
        streams: (D, C, U), the numbers of each cell's streams.
        is_used: (D, C, U), False for the places that pad a cell with fewer streams.
        places: (D, J), where each stream is among the C U places.
    """

    streams: Tensor
    is_used: Tensor
    places: Tensor

    @classmethod
    def of(cls, serving: Tensor, sites: int) -> "Cells":
        """From the site (D, J) of each stream."""
        is_member = serving.unsqueeze(1) == torch.arange(sites, device=serving.device).unsqueeze(-1)
        most = int(is_member.sum(-1).max())
        streams = (~is_member).to(torch.uint8).argsort(dim=-1, stable=True)[..., :most]
        ranks = is_member.cumsum(-1).gather(1, serving.unsqueeze(1)).squeeze(1) - 1
        return cls(streams, is_member.gather(-1, streams), serving * most + ranks)

    @property
    def size(self) -> int:
        """C."""
        return self.streams.shape[1]

    def split(self, matrix: Tensor) -> Tensor:
        """(D, N, C, X, M / C): each cell's columns of `matrix` (D, N, X, M)."""
        return matrix.unflatten(-1, (self.size, -1)).transpose(2, 3)

    def own(self, values: Tensor) -> Tensor:
        """(D, N, C, X, U): the columns of each cell's streams in `values` (D, N, C or 1, X, J), padded with zeros."""
        drops, subcarriers, _, rows, _ = values.shape
        lead = (drops, subcarriers, self.size, rows, -1)
        chosen = values.expand(lead).gather(-1, self.streams[:, None, :, None].expand(lead))
        return chosen * self.is_used[:, None, :, None]

    def by_stream(self, blocks: Tensor) -> Tensor:
        """(D, N, X, J): the columns of `blocks` (D, N, C, X, U) in the order of the streams."""
        side_by_side = blocks.transpose(2, 3).flatten(3)
        return side_by_side.gather(-1, self.places[:, None, None].expand(*side_by_side.shape[:3], -1))

    def beamformers(self, blocks: Tensor) -> Tensor:
        """The whole W (D, N, M, J)."""
        cells = torch.arange(self.size, device=blocks.device)
        is_own = self.places.unsqueeze(1) // blocks.shape[-1] == cells.unsqueeze(-1)
        return (self.by_stream(blocks).unsqueeze(2) * is_own[:, None, :, None]).flatten(2, 3)
