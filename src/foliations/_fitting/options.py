"""The user's choices for a fit, checked."""

from dataclasses import dataclass

from .._checks import one_of, whole
from .._exceptions import DataError
from .compressed_start import compressed

# Each kind of added terms, by its name, with the function that starts it from a fitted polynomial.
STARTS = {"compressed": compressed}
ENCODERS = ("auto", "dense", "weighted", *STARTS)


@dataclass(frozen=True)
class Options:
    """None leaves a size to the fit."""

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
        """Of the encoder and of the conjugate map."""
        return self.encoder_order or self.order, self.map_order or self.order

    @property
    def polynomial(self) -> bool:
        """Whether the user has asked for something that only polynomials have."""
        sizes = (*self.orders, self.complement_order, self.complement_map_order)
        return any(sizes) or self.encoder != "auto" or self.loss == "step"

    @property
    def driven_order(self) -> int | None:
        """That of the map, which is the only choice under measured inputs."""
        unused = [
            n
            for n in ("harmonics", "encoder_order", "complement_order", "complement_map_order")
            if getattr(self, n) is not None
        ]
        for name in [*unused, *["encoder"] * (self.encoder != "auto"), *["loss"] * (self.loss == "step")][:1]:
            raise DataError(f"{name}={getattr(self, name)!r} does not apply to data with inputs. Leave it out.")
        return self.orders[1]

    @property
    def dense(self) -> bool:
        """Whether the encoder must hold every monomial of its order."""
        return self.encoder == "dense" or self.encoder == "auto" and self.orders[0] is not None
