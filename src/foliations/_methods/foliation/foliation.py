"""One foliation: an encoder, its conjugate map, and which of their coefficients are unknown."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.encoder import Encoder, Sum, Terms
from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ..._cached import cached_property
from ..._types import Array

Slots = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """The unknowns are an array (outputs, basis functions, columns): the encoder's columns, then the map's.

    The encoder is its own coordinates, plus a constant, plus monomials with a factor from the others. That is the
    constraint of equation (28) of arXiv:2403.14514, with the conditions on U and V swapped back.
    """

    slots: Slots  # the frame coordinates of every mode
    modes: tuple[int, ...]  # those that this foliation keeps
    multipliers: tuple[complex, ...]
    basis: Basis
    encoder: Monomials
    conjugate: Monomials
    anchors: tuple[int, ...] = ()  # if any: the factor must come from these modes

    @cached_property
    def own(self) -> Array:
        return np.concatenate([self.slots[j] for j in self.modes])

    @cached_property
    def own_slots(self) -> Slots:
        """The outputs of each kept mode."""
        edges = np.cumsum([0] + [len(self.slots[j]) for j in self.modes])
        return tuple(tuple(range(a, b)) for a, b in zip(edges[:-1], edges[1:], strict=True))

    @cached_property
    def foreign_degree(self) -> Array:
        """Each encoder monomial's degree in the coordinates of other modes."""
        return self.encoder.degree - self.encoder.powers[:, self.own].sum(1)

    @cached_property
    def free(self) -> Array:
        """The encoder's monomials with unknown coefficients."""
        anchored = self.encoder.powers[:, [i for j in self.anchors for i in self.slots[j]]].any(1)
        return np.flatnonzero((anchored if self.anchors else self.foreign_degree > 0) | (self.encoder.degree == 0))

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        return len(self.own), self.basis.size, len(self.free) + len(self.conjugate) - 1

    @cached_property
    def natural_size(self) -> Array:
        """Relative variances of the columns under which a penalty ignores how each mode's plane is turned."""

        def binomials(powers: Array, slots: Slots) -> Array:
            logs = np.log(np.maximum(np.arange(powers.sum(1).max() + 1), 1)).cumsum()  # of the factorials
            return np.exp(sum(logs[powers[:, s].sum(1)] for s in slots) - logs[powers].sum(1))

        return self.join(binomials(self.encoder.powers, self.slots), binomials(self.conjugate.powers, self.own_slots))

    @cached_property
    def program(self) -> Array:
        """Both sets of monomials, depth first, as `kernels._sorted` takes them."""
        count = self.encoder.variables
        spare = self.shape[2]  # a column of zeros, for the monomials that have no unknown
        ones = count + len(self.own)
        columns = dict(zip(self.free.tolist(), range(spare), strict=False))
        rows = [(ones, ones, 0)]
        encoder, conjugate = (np.c_[monomials.walk][1:].tolist() for monomials in (self.encoder, self.conjugate))
        rows += [(ones + degree - 1, last, columns.get(j, spare)) for j, degree, last in encoder]
        rows += [(ones + degree - 1, count + last, len(self.free) + j - 1) for j, degree, last in conjugate]
        return np.array(rows, np.uint32)

    @cached_property
    def linear_parts(self) -> tuple[Array, Array]:
        """The matrices of the encoder and of the map when the unknowns are zero."""
        step = np.zeros((len(self.own), len(self.own)))
        for value, slot in zip(self.multipliers, self.own_slots, strict=True):
            turn = np.array([[value.real, -value.imag], [value.imag, value.real]])
            step[np.ix_(slot, slot)] = turn[: len(slot), : len(slot)]
        return np.eye(self.encoder.variables)[self.own], step

    def resized(self, basis: Basis, encoder: Monomials, map_order: int) -> "Layout":
        return replace(self, basis=basis, encoder=encoder, conjugate=Monomials.dense(len(self.own), map_order))

    def join(self, of_encoder: Array, of_map: Array) -> Array:
        """The unknowns' part of two arrays whose last axes run over all monomials."""
        return np.concatenate([of_encoder[..., self.free], of_map[..., 1:]], -1)

    def split(self, unknowns: Array) -> tuple[Polynomial, Polynomial]:
        """Polynomials that hold the unknowns, and zero elsewhere."""
        encoder, conjugate = (np.zeros((*self.shape[:2], len(m))) for m in (self.encoder, self.conjugate))
        encoder[..., self.free], conjugate[..., 1:] = np.split(unknowns, [len(self.free)], -1)
        return Polynomial(self.encoder, self.basis, encoder), Polynomial(self.conjugate, self.basis, conjugate)


@dataclass(frozen=True, eq=False)
class Foliation:
    """The unknowns are departures from the linear model, so zero is the starting guess."""

    layout: Layout
    unknowns: Array
    terms: Terms | None = None  # added to the encoder

    @cached_property
    def vector(self) -> Array:
        """All that the fitter moves: the unknowns, then those of the terms."""
        return self.unknowns.ravel() if self.terms is None else np.r_[self.unknowns.ravel(), self.terms.unknowns]

    def split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: self.unknowns.size].reshape(self.unknowns.shape), vector[self.unknowns.size :]

    @cached_property
    def encoder(self) -> Encoder:
        return self.polynomials[0] if self.terms is None else Sum(self.polynomials[0], self.terms)

    @cached_property
    def polynomials(self) -> tuple[Polynomial, Polynomial]:
        """The encoder without its terms, and the conjugate map."""
        layout = self.layout
        encoder, conjugate = layout.split(self.unknowns)
        for polynomial, matrix in zip((encoder, conjugate), layout.linear_parts, strict=True):
            polynomial.coefficients[:, 0, 1 : 1 + polynomial.variables] += matrix
        return encoder, conjugate

    def moved(self, step: Array) -> "Foliation":
        dense, rest = self.split(step)
        return Foliation(self.layout, self.unknowns + dense, self.terms and self.terms.moved(rest))

    def grown(self, layout: Layout) -> "Foliation":
        """The same foliation with room for more terms: the warm start of a larger fit."""
        encoder, conjugate = self.layout.split(self.unknowns)
        wide = encoder.widen(layout.encoder, layout.basis), conjugate.widen(layout.conjugate, layout.basis)
        larger = Foliation(layout, layout.join(wide[0].coefficients, wide[1].coefficients), self.terms)
        larger.__dict__["_source"] = self.source  # no field, because a journal need not hold it
        return larger

    @property
    def source(self) -> "Foliation":
        """The smallest form of the same foliation, from which this one has grown."""
        return cast("Foliation", self.__dict__.get("_source", self))
