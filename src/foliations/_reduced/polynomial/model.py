"""A reduced model of polynomial foliations. `theta` holds the phases, and the parameters until `at` fixes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.encoder import Encoder
from ..._algebra.grid import Grid
from ..._algebra.norms import norms
from ..._algebra.polynomial import Polynomial
from ..._algebra.region import Bounded, ValidRegion, affine_part, bounded, table_of
from ..._analysis.backbone import PolarManifold
from ..._analysis.balances import BoundedBalance, Forced, Modal, Neighbour, ThroughEncoder
from ..._analysis.normal_form import NormalForm
from ..._cached import cached_property
from ..._exceptions import DataError
from ..._linear.bundles import Bundle, invariant_bundles
from ..._linear.chart import Chart
from ..._linear.spectrum import Mode, exponent_of
from ..._threads import contiguous, launch
from ..._types import Array
from ...kernels._region import FAR, iterate
from ..compiled import Compiled, Wanted
from ..protocol import Inputs, Shape, from_components
from .expansion import Expansion, expansions_of
from .field import VectorField, field_of
from .manifold import solve_manifold
from .normal_form import normal_form
from .polar_manifold import PolynomialManifold
from .tables import flattened

_NEAR_ZERO = 0.3  # data that reach below this share of their largest size support the linear limit. Empirical (states).
_TAIL_SAMPLES = 10  # samples that lie beyond each end of a mode's support. Empirical (states).
_LEAST_TAIL = 1e-3  # their least share of all the samples. Empirical (states).
_MOST_TAIL = 0.05  # their greatest share. Empirical (states).
# A state that decodes further from itself than this share of its size lies on another sheet, because Newton's method
# otherwise comes far closer. Empirical (states).
_FOLD_DISTANCE = 0.01
_FOLD_FLOOR = 1e-6  # added to that distance, in frame coordinates, for states on the torus. Empirical (states).
_AMPLITUDE_FLOOR = 1e-4  # of the largest amplitude, in a relative error's denominator. Empirical (states).
_OVERSAMPLING = 1.5  # of the grid of phases, relative to the harmonics of the map. Budget.
_OVERSAMPLING_SEVERAL = 1.2  # the same, with several forcing frequencies. Budget.


class Part(NamedTuple):
    """One foliation: that of a mode, or of several that cannot be told apart."""

    encoder: Encoder  # of frame coordinates
    conjugate_map: Polynomial
    generator: Polynomial | None  # the vector field whose flow over dt is the conjugate map, if known
    dimensions: tuple[int, ...]  # of its modes
    support: Array  # (modes, 2): the least and the greatest size of each mode's coordinates that can be trusted
    places: tuple[int, ...] = ()  # of its modes among the model's, unless it holds them all
    encoder_region: ValidRegion | None = None
    map_region: ValidRegion | None = None
    reach: Array | None = None  # each mode's greatest size, if the others drive it beyond its support


@dataclass(frozen=True, eq=False)
class PolynomialModel:
    """Polynomial foliations, whose manifold is given either by `decoder` or as the zero set of `complement`."""

    dt: float | None  # without it, a conjugate map is a vector field
    rates: Array
    chart: Chart
    parts: tuple[Part, ...]
    complement: Polynomial | None  # of frame coordinates
    decoder: Polynomial | None  # to frame coordinates
    complement_region: ValidRegion | None = None
    decoder_region: ValidRegion | None = None
    at_rest: tuple[Encoder, ...] = ()  # of kept modes that `alone` has left out, which vanish on the manifold too

    inputs = Inputs()
    encodes_runs = True

    @property
    def basis(self) -> Basis:
        return self.chart.basis

    @property
    def explicit(self) -> bool:
        return self.decoder is not None

    @cached_property
    def places(self) -> list[tuple[int, ...]]:
        return [part.places or tuple(range(len(part.dimensions))) for part in self.parts]

    @cached_property
    def dimensions(self) -> tuple[int, ...]:
        """The number of reduced coordinates of each mode."""
        return tuple(self._by_mode([part.dimensions for part in self.parts]))

    @cached_property
    def support(self) -> Array:
        return np.array(self._by_mode([part.support for part in self.parts]))

    @cached_property
    def reach(self) -> Array:
        return np.array(
            self._by_mode([part.support[:, 1] if part.reach is None else part.reach for part in self.parts])
        )

    @cached_property
    def columns(self) -> list[Array]:
        """The indices of each foliation's reduced coordinates."""
        return [np.r_[tuple(self.slots[j] for j in places)] for places in self.places]

    @property
    def only(self) -> Part:
        """The model's single foliation. Series and normal forms work on one at a time."""
        (part,) = self.parts
        return part

    def alone(self, mode: int) -> tuple["PolynomialModel", int]:
        """Return the model of this mode's foliation alone, and the mode's place in it.

        The other foliations are at rest, and the polynomials are not bounded by their regions of validity.
        """
        index = next(k for k, places in enumerate(self.places) if mode in places)
        part = self.parts[index]._replace(places=(), encoder_region=None, map_region=None)
        others = (*self.at_rest, *(other.encoder for other in self.parts[:index] + self.parts[index + 1 :]))
        chart = replace(self.chart, graph_region=None)
        bare = replace(self, chart=chart, parts=(part,), complement_region=None, at_rest=others)
        return bare, self.places[index].index(mode)

    @cached_property
    def flow(self) -> "PolynomialModel":
        """The same model in continuous time if that is known, where no frequency is aliased. Otherwise itself."""
        field = self.parts[0].generator
        if field is None:
            return self
        return replace(self, dt=None, parts=(self.only._replace(conjugate_map=field, generator=None),))

    @property
    def rotation(self) -> Array:
        """The change of the phases in one step; for a flow, in unit time."""
        return self.rates * (self.dt or 1.0)

    @cached_property
    def slots(self) -> list[slice]:
        edges = np.cumsum((0, *self.dimensions))
        return [slice(a, b) for a, b in zip(edges[:-1], edges[1:], strict=True)]

    @cached_property
    def grid(self) -> Grid:
        basis = max((part.conjugate_map.basis for part in self.parts), key=lambda b: b.size)
        return basis.grid(_OVERSAMPLING if len(self.rates) < 2 else _OVERSAMPLING_SEVERAL)

    @cached_property
    def _encoders(self) -> list[Encoder]:
        return [bounded(part.encoder, part.encoder_region) for part in self.parts]

    @cached_property
    def _maps(self) -> list[Encoder]:
        return [bounded(part.conjugate_map, part.map_region) for part in self.parts]

    @cached_property
    def _equations(self) -> list[Encoder]:
        """The functions that together equal (z, 0) on the manifold, with z in the order of the foliations."""
        others = [] if self.complement is None else [bounded(self.complement, self.complement_region)]
        return [*self._encoders, *self.at_rest, *others]

    def _by_mode(self, values: list[Any]) -> list[Any]:
        found = {
            j: item
            for places, own in zip(self.places, values, strict=True)
            for j, item in zip(places, own, strict=True)
        }
        return [found[j] for j in range(len(found))]

    def _joined(self, values: list[Array], axis: int = 1) -> Array:
        """Concatenate the foliations' values, in the order of the modes."""
        if len(values) == 1:
            return values[0]
        return np.concatenate(values, axis).take(np.argsort(np.concatenate(self.columns)), axis)

    def encode(self, x: Array, theta: Array, taps: Array | None = None) -> Array:
        return self.encode_frame(self.chart(x, theta), theta)

    def encode_frame(self, xi: Array, theta: Array) -> Array:
        return self._joined([encoder(xi, encoder.basis(theta)) for encoder in self._encoders])

    def slope(self, xi: Array, theta: Array) -> Array:
        """Return the encoder's derivative by the frame coordinates."""
        return self._joined([encoder.jacobian(xi, encoder.basis(theta)) for encoder in self._encoders])

    def outside(self, x: Array, theta: Array) -> Array:
        xi = self.chart(x, theta)
        levels = [part.encoder_region.level(xi) for part in self.parts if part.encoder_region]
        return np.max([0 * xi[:, 0], *levels], 0) > FAR

    def distance(self, x: Array, z: Array, theta: Array) -> Array:
        return norms(self.chart(x, theta) - self.lift(z, theta))

    def folded(self, x: Array, z: Array, theta: Array) -> Array:
        """Mark the states that z does not decode back to, because the encoders fold over between x and the torus.

        That can be told only if every mode is kept.
        """
        if self.complement is not None or self.decoder is not None:
            return np.zeros(len(x), bool)
        return self.distance(x, z, theta) > _FOLD_DISTANCE * norms(self.chart(x, theta)) + _FOLD_FLOOR

    def advance(self, z: Array, theta: Array) -> Array:
        return self._joined([f(z[:, own], f.basis(theta)) for f, own in zip(self._maps, self.columns, strict=True)])

    def orbit(self, start: Array, theta: Array, taps: Array | None = None) -> Array:
        """Iterate the conjugate map through phases (points, times, phases), to orbits (points, times, dimension)."""
        count, length = theta.shape[:2]
        found = []
        for part, own in zip(self.parts, self.columns, strict=True):
            step = part.conjugate_map
            z = np.empty((count, length, len(own)))
            values = step.basis(theta.reshape(count * length, theta.shape[2]))
            z[:, 0] = start[:, own]
            launch(
                iterate, count, values, step.monomials.tree, contiguous(step.coefficients), table_of(part.map_region), z
            )
            found.append(z)
        return self._joined(found, 2)

    def orbit_at(self, start: Array, times: Array, phase: Array, taps: Array | None = None) -> Array:
        phases = phase[..., None, :] + np.arange(times[-1] + 1)[:, None] * self.rotation
        return self.orbit(start, np.broadcast_to(phases, (len(start), *phases.shape[-2:])))[:, times]

    def lift(self, z: Array, theta: Array, start: Array | None = None) -> Array:
        """Return the manifold's frame coordinates at z, NaN where it cannot be followed. `start` is a close guess."""
        if self.decoder is not None:
            return bounded(self.decoder, self.decoder_region)(z, self.decoder.basis(theta))
        reach = float(np.linalg.norm(self.reach))
        return solve_manifold(self._equations, z[:, np.concatenate(self.columns)], theta, reach, start)

    def stand_in(self, z: Array, theta: Array) -> Array | None:
        """Return the manifold's tangent, if the model is linear or turns linear outside its data. Otherwise None."""
        if self.explicit:
            return None
        if not any(isinstance(f, Bounded) for f in self._equations) and any(f.order > 1 for f in self._equations):
            return None
        linear = [affine_part(function) for function in self._equations]
        value = -np.hstack([f.basis(theta) @ f.offset for f in linear])
        value[:, : z.shape[1]] += z[:, np.concatenate(self.columns)]
        slope = np.concatenate([np.tensordot(f.basis(theta), f.matrix, 1) for f in linear], 1)
        return self.chart.inverse(np.linalg.solve(slope, value[..., None])[..., 0], theta)

    def decode(self, z: Array, theta: Array, taps: Array | None = None) -> Array:
        return self.chart.inverse(self.lift(z, theta), theta)

    def torus(self, theta: Array) -> Array:
        return self.grid.interpolate(self._on_torus[0], theta)

    def direction(self, mode: int, theta: Array) -> Array:
        """Return a small motion of one mode, as a complex vector of reduced coordinates at each phase."""
        part, own = next((p, c) for p, c, js in zip(self.parts, self.columns, self.places, strict=True) if mode in js)
        vector = np.zeros((len(theta), sum(self.dimensions)), complex)
        vector[:, own] = part.conjugate_map.basis(theta) @ self.bundles[mode].vector
        return vector

    def relative_error(self, x: Array, y: Array, theta: Array) -> tuple[Array, Array]:
        """Return (amplitude, error) of each pair of successive states, after equation (31) of arXiv:2403.14514.

        The residual is measured as a length in the user's units, so U's scale drops out.
        """
        amplitude = norms(x - self.torus(theta))
        length = self._residual(self.chart(x, theta), self.chart(y, theta + self.rotation), theta)
        return amplitude, _relative(length, amplitude)

    def frame_error(self, x: Array, y: Array, theta: Array) -> Array:
        """Return the error of `relative_error`, for pairs that are given in frame coordinates."""
        return _relative(self._residual(x, y, theta), norms(self.chart.inverse(x, theta) - self.torus(theta)))

    def _residual(self, x: Array, y: Array, theta: Array) -> Array:
        later = theta + self.rotation
        residual = self.advance(self.encode_frame(x, theta), theta) - self.encode_frame(y, later)
        return norms(np.einsum("sij,sj->si", self.grid.interpolate(self._on_torus[1], later), residual))

    @cached_property
    def _on_torus(self) -> tuple[Array, Array]:
        """On the grid: the torus, and the matrix that turns a change of z into a length there."""
        theta = self.grid.nodes
        xi = self.lift(np.zeros((len(theta), sum(self.dimensions))), theta)
        frame = np.tensordot(self.chart.basis(theta), self.chart.frame.matrix, 1)
        slope = self.slope(xi, theta) @ frame @ self.chart.projection
        turn, sizes, _ = np.linalg.svd(np.nan_to_num(slope), full_matrices=False)
        whitening = (turn / sizes[:, None]) @ turn.transpose(0, 2, 1)
        return self.chart.inverse(xi, theta).T, whitening.transpose(1, 2, 0)

    @cached_property
    def bundles(self) -> list[Bundle]:
        """The bundles of the conjugate maps, in the order of the modes, each in its own foliation's coordinates."""
        from scipy.optimize import linear_sum_assignment

        if len(self.parts) > 1:
            return self._by_mode([self.alone(places[0])[0].bundles for places in self.places])
        if self.dt is not None and self.only.generator is not None:
            return [Bundle(complex(np.exp(b.value * self.dt)), b.vector) for b in self.flow.bundles]
        step = self.only.conjugate_map
        found = invariant_bundles(step.matrix_at_nodes, step.basis, self.rotation, flow=self.dt is None)
        if sorted(b.dimension for b in found) != sorted(self.dimensions):
            raise DataError(
                "In the fitted map a mode's frequency is locked, to zero or to the forcing, so it has no normal form "
                "and its exponent is only that of the linear fit. Try a higher order, or keep more modes."
            )
        if len(found) == 1:
            return found
        shares = [[np.linalg.norm(b.vector[:, slot]) / b.dimension**0.5 for b in found] for slot in self.slots]
        return [found[j] for j in linear_sum_assignment(-np.array(shares))[1]]

    def at(self, parameters: Array) -> "PolynomialModel":
        """Return the model with its scaled parameters fixed at these values."""
        fixed = {n: f.at(parameters) for n in ("chart", "complement", "decoder") if (f := getattr(self, n)) is not None}
        parts = tuple(
            part._replace(encoder=part.encoder.at(parameters), conjugate_map=part.conjugate_map.at(parameters))
            for part in self.parts
        )
        return replace(self, parts=parts, at_rest=tuple(other.at(parameters) for other in self.at_rest), **fixed)

    def shown(self, channels: int) -> Array:
        return np.ones((len(self.dimensions), channels), bool)

    def linear_modes(self) -> list[Mode]:
        return [Mode(exponent_of(bundle.value, self.dt), bundle.dimension) for bundle in self.bundles]

    def linear_system(self) -> None:
        """Return None, because the model has no inputs."""

    def manifold(self, slot: int, modes: tuple[int, ...], extent: Array | None) -> PolynomialManifold:
        return PolynomialManifold(self, slot, modes, extent)

    def normal_form(self, modes: tuple[int, ...]) -> tuple[NormalForm, str]:
        return normal_form(self, modes)

    def balance(self, forced: Forced) -> BoundedBalance:
        return forced.on_free_motion(self._through_encoder)

    def modal_balance(self, manifold: PolarManifold, channels: int, columns: slice) -> Modal:
        return Modal.of(manifold, channels, columns)

    def _through_encoder(self, forced: Forced) -> ThroughEncoder:
        number = forced.modes[forced.slot]
        if len(self.alone(forced.slot)[0].dimensions) > 1 and self.flow.dt is None:
            raise DataError(
                f"Mode {number} shares its foliation with another, so a force's part in it is unknown. Build "
                f"the model with modes={number}, or get the force from model.calibrate."
            )
        frame = self.chart.frame.matrix[0]
        left = frame @ self.chart.projection
        right = self.chart.lift @ np.linalg.inv(frame)
        others = []
        stop = 0
        for j, mode in enumerate(forced.spectrum.modes):
            rows = slice(stop, stop + mode.dimension)
            unit = np.array([1, 1j])[: mode.dimension]
            stop += mode.dimension
            if stop <= len(frame) and j != number and not mode.artefact:
                others.append(Neighbour(mode.exponent, right[:, rows] @ unit.conj(), unit @ left[rows]))
        return ThroughEncoder(forced.manifold, forced.force, others, forced.columns)

    @cached_property
    def fields(self) -> list[VectorField]:
        """The vector field of each foliation."""
        if self.flow.dt is None:
            return [VectorField(self.flow.only.conjugate_map, None, 0.0)]
        sizes = np.repeat(self.reach, self.dimensions)
        return [
            field_of(part.conjugate_map, part.map_region, sizes[own], self.flow.dt, self.rotation)
            for part, own in zip(self.parts, self.columns, strict=True)
        ]

    @cached_property
    def expansions(self) -> list[Expansion]:
        return expansions_of(self)

    def tables(self, channels: int, spread: Callable[[Array], Array], wanted: Wanted) -> Compiled:
        chart = self.chart
        graph = chart.graph and replace(chart.graph, coefficients=chart.graph.coefficients[:channels])
        wide = replace(
            chart, mean=spread(chart.mean), projection=spread(chart.projection), lift=chart.lift[:channels], graph=graph
        )
        return flattened(self, wide, wanted)

    def widened(self, mean: Array, shapes: Array) -> "PolynomialModel":
        chart = self.chart
        centre = from_components(chart.mean, shapes)
        wide = replace(
            chart,
            mean=centre + np.resize(mean, len(centre)),
            projection=from_components(chart.projection, shapes),
            lift=from_components(chart.lift, shapes, 0),
            graph=chart.graph
            and replace(chart.graph, coefficients=from_components(chart.graph.coefficients, shapes, 0)),
        )
        return replace(self, chart=wide)

    def sizes(self, shape: Shape) -> list[tuple[Any, Any]]:
        chart = self.chart
        reduced = sum(self.dimensions)
        state = shape.state
        active = len(chart.projection)
        point = (len(self.rates), shape.parameters)
        functions: list[tuple[Encoder | None, ValidRegion | None, int, int]] = [
            (chart.frame, None, active, active),
            (chart.graph, chart.graph_region, active, state),
            (self.complement, self.complement_region, active, active - reduced),
            (self.decoder, self.decoder_region, reduced, active),
        ]
        for part in self.parts:
            own = sum(part.dimensions)
            functions += [
                (part.encoder, part.encoder_region, active, own),
                (part.conjugate_map, part.map_region, own, own),
            ]
            functions.append((part.generator, None, own, own))
        return [
            *(((f.variables, f.outputs), (inputs, outputs)) for f, _, inputs, outputs in functions if f),
            *(((f.basis.phases, f.basis.degrees.shape[1]), point) for f, _, _, _ in functions if f),
            *((len(region.gauge), f and inputs) for f, region, inputs, _ in functions if region),
            *((part.reach.shape, (len(part.dimensions),)) for part in self.parts if part.reach is not None),
            (sorted(j for places in self.places for j in places), list(range(shape.modes))),
            ((chart.mean.shape, chart.torus.shape), ((state,), (chart.basis.size, active))),
            ((chart.projection.shape, chart.lift.shape), ((active, state), (state, active))),
        ]


def support_of(z: Array, slots: tuple[tuple[int, ...], ...]) -> Array:
    """Return, for each mode, the sizes of its coordinates between which there are enough samples."""
    edge = min(max(_LEAST_TAIL, _TAIL_SAMPLES / len(z)), _MOST_TAIL)
    support = np.array([np.quantile(norms(z[:, slot]), (edge, 1 - edge)) for slot in slots])
    support[support[:, 0] < _NEAR_ZERO * support[:, 1], 0] = 0.0
    return support


def _relative(residual: Array, amplitude: Array) -> Array:
    """Divide the residual by the amplitude, which has a floor because a sample may sit on the torus itself."""
    return residual / np.maximum(amplitude, _AMPLITUDE_FLOOR * np.nanmax(amplitude, initial=0.0) + 1e-300)
