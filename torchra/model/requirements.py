"""What a scenario's `[require]` asks of every design."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Requirements:
    """Each is None where there is no such requirement. Powers are received from all streams, over the whole band.

    Attributes:
        rate: Every user's least rate in bit/s/Hz.
        target_power: The least power at each target, in W.
        protected_power: The most power at each protected receiver, in W.
    """

    rate: float | None = None
    target_power: float | None = None
    protected_power: float | None = None

    def __bool__(self) -> bool:
        return any(vars(self).values())
