"""What stands for a user's channel model in a run that was opened without it."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchra.errors import InputError
from torchra.model.batch import Batch
from torchra.model.channels.channel import Channel
from torchra.model.geometry.variable import Variable


@dataclass(frozen=True)
class MissingChannel(Channel):
    saved_name: str

    def variables(self, batch: Batch) -> Sequence[Variable]:
        raise InputError(
            f"the run's channel is {self.saved_name}, Python code that its files do not hold; give it with channel= in "
            "Python, or with --channel"
        )
