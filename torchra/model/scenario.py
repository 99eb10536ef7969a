"""A whole problem: the array, the radio and the drops."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchra.errors import require
from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.pattern_check import checked_pattern
from torchra.model.antennas.patterns import CosinePattern, Pattern
from torchra.model.antennas.terminal import Terminal
from torchra.model.batch import Batch, drop_terms
from torchra.model.beamforming.cells import Cells, OneCell
from torchra.model.beamforming.links import Downlink, Link
from torchra.model.channels.band import Band
from torchra.model.channels.channel import Channel, as_channel_model
from torchra.model.channels.preparation import prepared_batch
from torchra.model.channels.propagation import Drops
from torchra.model.channels.ray_channel import RayChannel
from torchra.model.chunks import even_slices
from torchra.model.geometry.built_in import built_in_variables
from torchra.model.requirements import Requirements


@dataclass(frozen=True, eq=False)
class Scenario:
    """What `torchra.load_scenario` returns. `len` counts its drops, and a slice picks some.

    Attributes:
        power: Each site's limit in W over the whole band; in the uplink, each user's.
        noise: In W, over the whole band.
        visibility: Whether every user must lie in front of the array.
        first_drop: The first drop's number in the scenario that this was sliced from. Random starts follow it.
        origin: The file that it came from, for messages.
        channel: The model that turns a geometry into the channel matrix.
        requirements: What every design must meet.
        terminal: The antennas and streams of each receiver.
        cooperation: "cells" if each receiver is served by one site, and "joint" if by all.
    """

    array: PlanarArray
    drops: Drops
    power: float
    noise: float
    visibility: bool = True
    first_drop: int = 0
    origin: str = "scenario"
    channel: Channel = field(default_factory=RayChannel)
    link: Link = field(default_factory=Downlink)
    band: Band = field(default_factory=Band)
    requirements: Requirements = field(default_factory=Requirements)
    terminal: Terminal = field(default_factory=Terminal)
    cooperation: str = "cells"

    def __len__(self) -> int:
        return len(self.drops)

    def __getitem__(self, rows: slice) -> "Scenario":
        require(isinstance(rows, slice), "pick drops with a slice, such as scenario[3:4]")
        start, stop, step = rows.indices(len(self))
        require(step == 1 and start < stop, f"the slice must have step 1, and hold some of the {len(self)} drops")
        return replace(self, drops=self.drops[start:stop], first_drop=self.first_drop + start)

    @property
    def users(self) -> int:
        """The largest number of receivers in one drop, K, whatever their roles."""
        return self.drops.users.shape[1]

    @property
    def terms(self) -> int:
        """The size of the largest tensor of one drop, by which work is cut into chunks."""
        return drop_terms(self.array, self.band, self.terminal, self.users, self.drops.ray_count)

    @property
    def has_cells(self) -> bool:
        """Whether there are several sites, each of which serves only its own receivers."""
        return self.array.site_count > 1 and self.cooperation == "cells"

    @property
    def serves(self) -> Tensor:
        """(D, sites, K), whether a site may send a receiver's streams, or in the uplink decode them."""
        sites = torch.arange(self.array.site_count, device="cpu").unsqueeze(-1)
        return (self.drops.serving(self.array).unsqueeze(1) == sites) | (not self.has_cells)

    def batch(self, device: torch.device | str = "cpu", dtype: torch.dtype = torch.float64) -> Batch:
        """All drops as working tensors."""
        array, drops, model = self.array, self.drops, self.channel
        present = drops.present
        first_user = drops.users.take_along_dim(present.int().argmax(-1)[:, None, None], 1)
        cells: Cells | OneCell = OneCell()
        if self.has_cells:
            cells = Cells.of(self.terminal.per_stream(drops.serving(array)), array.site_count)
        batch = Batch(
            array,
            drops.rays(array, self.band, self.terminal),
            array.element_positions,
            torch.where(present.unsqueeze(-1), drops.users, first_user),
            drops.user_directions(array),
            drops.front_directions(array),
            drops.weights,
            present,
            drops.roles,
            self.serves,
            cells,
            self.terminal,
            torch.arange(self.first_drop, self.first_drop + len(self), device="cpu"),
            self.power,
            self.noise / self.band.subcarriers,
            self.link,
            self.band,
            self.requirements,
            model,
            built_in_variables(array, self.visibility, self.terminal, self.users),
        )
        return (batch if type(model) is RayChannel else prepared_batch(batch, model)).to(device, dtype)

    def chunks(self, terms: int = 1 << 20) -> Iterator["Scenario"]:
        """Slices of nearly equal size, each of one drop or of at most `terms` terms."""
        for rows in even_slices(len(self), terms // self.terms):
            yield self[rows]

    def rows_of(self, chunk: "Scenario") -> slice:
        """Where a slice of this scenario lies in it."""
        first = chunk.first_drop - self.first_drop
        return slice(first, first + len(chunk))

    def with_pattern(self, pattern: Pattern) -> "Scenario":
        """The same scenario with other elements: `pattern` maps directions (..., 3) to power gains (...)."""
        return replace(self, array=replace(self.array, pattern=checked_pattern(pattern)))

    def with_channel(self, channel: Any) -> "Scenario":
        """The same scenario with your channel model: a `Channel`, or a function (batch, geometry) -> H (D, K, M)."""
        changed = replace(self, channel=as_channel_model(channel))
        changed[:1].batch()
        return changed

    def for_scheme(self, scheme: str) -> "Scenario":
        """The scenario as `scheme` sees it: the isotropic benchmark has front-side isotropic elements."""
        return self.with_pattern(CosinePattern(0)) if scheme == "isotropic" else self
