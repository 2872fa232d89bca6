"""What an exported model says about itself."""

from dataclasses import dataclass

from .._reduced.compiled import Compiled
from .._reduced.protocol import Inputs


@dataclass(frozen=True, eq=False)
class Description:
    """A model's tables and metadata. Names, units and messages may hold anything that a user's file did."""

    tables: Compiled
    title: str
    channels: tuple[str, ...]
    units: tuple[str, ...]
    inputs: Inputs
    history: int  # samples in a state
    dt: float | None
    time_unit: str
    rates: tuple[float, ...]  # the forcing's frequencies
    coordinates: tuple[str, ...]  # what each reduced coordinate belongs to
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def idle(self) -> tuple[float, ...]:
        """The inputs under which the model rests."""
        return self.inputs.idle or (0.0,) * len(self.inputs.names)


def printable(text: str) -> str:
    """Return the text on one line, without characters that a terminal or a parser could take for a command."""
    return "".join(character if character.isprintable() else " " for character in text)
