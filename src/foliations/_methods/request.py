"""The request that every identification method receives, and the candidate model that it returns."""

from dataclasses import dataclass
from typing import Any

from .._analysis.doubts import Doubt
from .._checks import one_of, whole
from .._data.runs import Run
from .._exceptions import DataError
from .._linear.selection import Selection
from .._model.record import Record
from .._reduced.protocol import ReducedModel
from .._solver.monitor import Monitor
from .._types import Array

ENCODERS = ("auto", "dense", "weighted", "compressed")


@dataclass(frozen=True)
class Options:
    """The user's choices of polynomial orders, harmonics, encoder and loss. None leaves a size to the fit."""

    order: int | None = None
    harmonics: int | tuple[int, ...] | None = None
    encoder_order: int | None = None
    map_order: int | None = None
    complement_order: int | None = None
    complement_map_order: int | None = None
    encoder: str = "auto"
    loss: str = "auto"

    def __post_init__(self) -> None:
        for name in ("order", "encoder_order", "map_order", "complement_order", "complement_map_order"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole(name, getattr(self, name), 1))
        if isinstance(self.harmonics, tuple | list):
            object.__setattr__(self, "harmonics", tuple(whole("harmonics", h, 0) for h in self.harmonics))
        elif self.harmonics is not None:
            object.__setattr__(self, "harmonics", whole("harmonics", self.harmonics, 0))
        one_of("encoder", self.encoder, *ENCODERS)
        one_of("loss", self.loss, "auto", "step", "trajectory")

    @property
    def orders(self) -> tuple[int | None, int | None]:
        """The orders of the encoder and of the conjugate map."""
        return self.encoder_order or self.order, self.map_order or self.order

    @property
    def polynomial(self) -> bool:
        """Whether the user has asked for something that only polynomials have."""
        sizes = (*self.orders, self.complement_order, self.complement_map_order)
        return any(sizes) or self.encoder != "auto" or self.loss == "step"

    @property
    def shapes_leaves(self) -> bool:
        """Whether the user has asked for an encoder or a complementary foliation that a linear encoder rules out."""
        return any((self.encoder_order, self.complement_order, self.complement_map_order)) or self.encoder != "auto"

    @property
    def dense(self) -> bool:
        """Whether the encoder must hold every monomial of its order."""
        return self.encoder == "dense" or self.encoder == "auto" and self.orders[0] is not None


@dataclass(frozen=True)
class Request:
    """What the user asked of `identify`."""

    selection: Selection
    options: Options
    monitor: Monitor
    uncertainty: bool = False
    threads: int | None = None
    client: Any = None


@dataclass(frozen=True, eq=False)
class Candidate:
    """A finished model, with what the judge needs to score it against those of other methods."""

    record: Record
    ignored: tuple[str, ...] = ()  # names of the options that this method has no use for, given or not
    rehearsal: ReducedModel | None = None  # the model as it stood before it saw the runs that were held out
    held_out: tuple[Run, ...] = ()
    decays: bool = False  # whether it was fitted to the decays that the survey found, and not to whole runs
    checked: bool = False  # whether each backbone has been checked against the data on its own
    frail: tuple[tuple[Doubt, float], ...] = ()  # doubts, each with the forecast error above which it applies
    ambient: bool = False  # whether unmeasured forces drive the motion, so that no forecast can follow it
    noise: Array | None = None  # each channel's variance, if the fit has found its residuals to be white
    refusal: DataError | None = None  # why it lacks the modes that were asked for, to be raised if it is the best
