"""What an encoder is: one protocol for every kind, and the sum that adds other terms to a polynomial."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Protocol, Self

from .._types import Array
from .basis import Basis

if TYPE_CHECKING:
    from .polynomial import Polynomial


class Encoder(Protocol):
    """A function of frame coordinates `x` (samples, variables), given the basis's `values` (samples, basis.size)."""

    @property
    def basis(self) -> Basis: ...

    @property
    def variables(self) -> int: ...

    @property
    def outputs(self) -> int: ...

    @property
    def order(self) -> int: ...

    def __call__(self, x: Array, values: Array) -> Array:
        """Return the values, with shape (samples, outputs)."""

    def jacobian(self, x: Array, values: Array) -> Array:
        """Return the derivative by `x`, with shape (samples, outputs, variables)."""

    def at(self, parameters: Array) -> Self:
        """Return this encoder with the scaled parameters fixed.

        `basis.restriction` gives the new basis and the matrix to it.
        """

    def expanded(self) -> "Polynomial | Turned":
        """The same function as a polynomial, for compiled models. Raises `DataError` if there is none."""


class Terms(Encoder, Protocol):
    """An encoder whose unknowns the fitter can adjust. It must vanish where the other modes' coordinates do."""

    name: ClassVar[str]  # as in identify(encoder=...)

    @property
    def unknowns(self) -> Array:
        """The unknowns as one vector, whose entries the fitter expects to stay below about 1."""

    def expanded(self) -> "Polynomial":
        """Return the same function as a polynomial in the frame coordinates themselves."""

    def moved(self, step: Array) -> Self:
        """Return these terms with `step` added to the unknowns."""

    def along(self, x: Array, values: Array, step: Array) -> Array:
        """Return the derivative of the values along a step of the unknowns, with shape (samples, outputs)."""

    def across(self, x: Array, values: Array, cotangent: Array) -> Array:
        """Apply the transpose of `along`: the derivative of sum(cotangent * self(x, values)) by the unknowns."""

    def blocks(self, x: Array, values: Array, mix: Array) -> list[Array]:
        """Square blocks along the diagonal of JᵀJ, whose sizes sum to the count of unknowns.

        With u the values, equation (s, o) is mix[s, o, :-1] @ u[s] + mix[s, o, -1] * u[s + 1, o]. The blocks only
        precondition, so for terms that are linear in features F, [F.T @ F] * outputs will do.
        """


@dataclass(frozen=True, eq=False)
class Sum:
    polynomial: "Polynomial"
    terms: Terms

    def __post_init__(self) -> None:
        if len({(part.variables, part.outputs, part.basis.size) for part in (self.polynomial, self.terms)}) > 1:
            raise ValueError("an encoder's terms do not match its polynomial")

    basis = property(lambda self: self.polynomial.basis)
    variables = property(lambda self: self.polynomial.variables)
    outputs = property(lambda self: self.polynomial.outputs)
    order = property(lambda self: max(self.polynomial.order, self.terms.order))

    def __call__(self, x: Array, values: Array) -> Array:
        return self.polynomial(x, values) + self.terms(x, values)

    def jacobian(self, x: Array, values: Array) -> Array:
        return self.polynomial.jacobian(x, values) + self.terms.jacobian(x, values)

    def at(self, parameters: Array) -> "Sum":
        return Sum(self.polynomial.at(parameters), self.terms.at(parameters))

    def expanded(self) -> "Polynomial":
        return self.polynomial + self.terms.expanded()


@dataclass(frozen=True, eq=False)
class Turned:
    """The function x -> polynomial(axes @ x). Written out in x, it would have far more monomials."""

    polynomial: "Polynomial"
    axes: Array

    def __post_init__(self) -> None:
        if self.axes.shape != (self.variables, self.variables):
            raise ValueError("an encoder's axes do not match its polynomial")

    basis = property(lambda self: self.polynomial.basis)
    variables = property(lambda self: self.polynomial.variables)
    outputs = property(lambda self: self.polynomial.outputs)
    order = property(lambda self: self.polynomial.order)

    def __call__(self, x: Array, values: Array) -> Array:
        return self.polynomial(x @ self.axes.T, values)

    def jacobian(self, x: Array, values: Array) -> Array:
        slope = self.polynomial.jacobian(x @ self.axes.T, values)
        return (slope.reshape(-1, self.variables) @ self.axes).reshape(slope.shape)

    def at(self, parameters: Array) -> "Turned":
        return Turned(self.polynomial.at(parameters), self.axes)

    def expanded(self) -> "Turned":
        return self
