"""The torus of the equations by Newton's method, and its bundles."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance

from ..._algebra.basis import Basis
from ..._algebra.grid import Grid
from ..._algebra.polynomial import Polynomial
from ..._analysis.parametrisation import Coordinates
from ..._cached import cached_property
from ..._exceptions import DataError
from ..._linear.bundles import Bundle, invariant_bundles, real_frame
from ..._linear.chart import Chart
from ..._linear.spectrum import Mode, Spectrum, exponent_of, ranking
from ..._linear.torus import torus_correction
from ..._types import Array
from .function import Equations
from .tape import Tape

_ITERATIONS = 60  # Newton steps for the torus. Budget.
_HALVINGS = 12  # lengths that are tried of each step, each half the last. Budget.
_DAMPINGS = (0.0, 0.1, 1.0)  # dampings that are tried in turn, over the fastest linear rate. Empirical (equations).
_DAMPED_RISE = 2  # a damped step may raise the defect by this factor. Empirical (equations).
_DAMPED_FALL = 1e-3  # a damped iteration may end only below this share of its first defect. Empirical (equations).
_STEP_TOLERANCE = 1e-11  # the relative size of a step that ends the iteration. Empirical (equations).
_STALLED_TOLERANCE = 1e-9  # the same for a step that no longer lowers the defect. Empirical (equations).
# A defect below this share of the function's size counts as none: about five times the epsilon of double precision.
_ROUNDING = 1e-15
_TEST_PHASES = 12  # phases between the nodes at which the residual is measured. Budget.
# The share of the state's size that is added to its motion, to scale that residual. Empirical (equations).
_LEAST_MOTION = 1e-4
_UNDAMPED = 1e-12  # a mode with a smaller damping ratio is undamped. Empirical (equations).


@dataclass(frozen=True, eq=False)
class Steady:
    """The equations about their torus. Bundles are in the order of the modes."""

    equations: Equations
    basis: Basis
    tape: Tape  # at the nodes of `grid`
    torus: Array  # coefficients (basis.size, n)
    bundles: list[Bundle]

    @cached_property
    def grid(self) -> Grid:
        return self.basis.grid()

    @cached_property
    def values(self) -> Array:
        return self.basis(self.grid.nodes)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.bundles, self.values, self.equations.dt)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(tuple(_modes(self.bundles, self.equations.dt)), self.equations.dt)

    @cached_property
    def chart(self) -> Chart:
        left = self.basis.project(np.linalg.inv(real_frame(self.bundles, self.values)))
        frame = Polynomial.affine(self.basis, np.zeros(left.shape[:2]), left)
        identity = np.eye(left.shape[1])
        return Chart(np.zeros(len(identity)), identity, identity, self.torus, frame, None)

    def residual(self) -> float:
        """Returns the relative error that too few harmonics leave between nodes, in the torus, bundles or chart."""
        equations = self.equations
        theta = self.equations.phases(_TEST_PHASES)
        if not theta.size:
            return 0.0
        values = self.basis(theta)
        x = values @ self.torus
        moved = values @ _transport(equations, self.basis)
        image, matrix = equations.record(theta).linearise(x)
        motion = np.abs(x - x.mean(0)) + _LEAST_MOTION * (np.abs(x) + np.abs(equations.guess))
        pairs = [(image - moved @ self.torus, np.abs(image - image.mean(0)) + _times(np.abs(matrix), motion))]
        for bundle in self.bundles:
            vector = values @ bundle.vector
            ahead = moved @ bundle.vector
            expected = ahead + bundle.value * vector if equations.dt is None else bundle.value * ahead
            size = np.abs(ahead) + _times(np.abs(matrix), np.abs(vector))
            pairs.append((_times(matrix, vector) - expected, size))
        frame = real_frame(self.bundles, values)
        pairs.append((frame @ np.tensordot(values, self.chart.frame.matrix, 1) @ frame - frame, frame))
        return max(float(np.linalg.norm(error) / (np.linalg.norm(size) + 1e-300)) for error, size in pairs)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("gij,gj->gi", matrices, vectors)


def _transport(equations: Equations, basis: Basis) -> Array:
    """Returns the operator on coefficients that gives a function one step later, or its rate of change."""
    if equations.dt is None:
        return basis.diagonal(1j * basis.signed_waves @ equations.rates)
    return basis.shift(equations.rotation)


def find_torus(equations: Equations, basis: Basis, tape: Tape, start: Array) -> tuple[Array, Array]:
    """Returns the torus's coefficients, and the Jacobian along it.

    The torus solves equation (3) of arXiv:2403.14514, or its counterpart for a flow.
    """
    values = basis(basis.nodes)
    equations.verify(tape, values @ start, basis.nodes)
    matrix = tape.linearise(values @ start)[1]
    if np.isfinite(matrix).all():
        speed = np.abs(np.linalg.eigvals(matrix.mean(0) - (equations.dt is not None) * np.eye(start.shape[1]))).max()
        for damping in _DAMPINGS:
            torus = _newton(equations, basis, tape, start, damping * speed)
            if torus is not None:
                break
        else:
            raise DataError(
                f"guess leads to no steady state of {equations.name}: Newton's method did not converge. Pass a closer "
                "guess, and check that the steady state is isolated, with no rigid-body motion or undamped resonance."
            )
        matrix = tape.linearise(values @ torus)[1]
        if np.isfinite(matrix).all():
            return torus, matrix
    raise equations.singular()


def _newton(equations: Equations, basis: Basis, tape: Tape, start: Array, damping: float) -> Array | None:
    """Returns the torus by Newton's method, or None if that does not converge.

    With `damping` the first steps are implicit steps in time, which reach a stable torus from further away.
    """
    flow = equations.dt is None
    rotation = equations.rotation
    values = basis(basis.nodes)
    transport = _transport(equations, basis)

    def examine(torus: Array) -> tuple[Array, Array, float]:
        image, matrix = tape.linearise(values @ torus)
        defect = values.T @ image / len(values) - transport @ torus
        size = np.linalg.norm(defect) * (np.abs(defect).max() > _ROUNDING * np.abs(image).max())
        return matrix, defect, float(size) if np.isfinite(size) and np.isfinite(matrix).all() else np.inf

    torus = start
    matrix, defect, first = examine(torus)
    size = first
    for _ in range(_ITERATIONS):
        if not size:
            return torus
        damped = matrix - damping * size / first * np.eye(start.shape[1])
        try:
            step = torus_correction(basis, rotation, damped, defect, flow=flow)
        except DataError:
            return None
        change = np.abs(step).max() / max(np.abs(torus).max(), 1e-6 * np.abs(start).max(), 1e-300)
        settled = not damping or size < _DAMPED_FALL * first  # heavy damping also makes tiny steps
        if change <= _STEP_TOLERANCE:
            return torus + step if settled else None
        for fraction in 0.5 ** np.arange(_HALVINGS):
            trial = examine(torus + fraction * step)
            if trial[2] < (_DAMPED_RISE * size if damping else size):
                break
        else:
            return torus if settled and change < _STALLED_TOLERANCE else None  # the defect may be down to rounding
        torus = torus + fraction * step
        matrix, defect, size = trial
    return None


def find_bundles(equations: Equations, basis: Basis, matrix: Array) -> list[Bundle]:
    """Returns the bundles of a Jacobian along the torus, in the order of the modes.

    They are found in balanced coordinates, so that the user's units do not decide whether modes can be told apart.
    """
    scale = matrix_balance(np.abs(matrix).mean(0), permute=False, separate=True)[1][0]
    balanced = matrix * scale / scale[:, None]
    found = invariant_bundles(balanced, basis, equations.rotation, flow=equations.dt is None)
    found = [Bundle(b.value, b.vector * scale * b.dimension**0.5 / np.linalg.norm(b.vector * scale)) for b in found]
    return [found[j] for j in ranking(_modes(found, equations.dt))]


def _modes(bundles: list[Bundle], dt: float | None) -> list[Mode]:
    exponents = [exponent_of(bundle.value, dt) for bundle in bundles]
    # Rounding must not make an undamped mode unstable.
    exponents = [e if abs(e.real) > _UNDAMPED * abs(e) else complex(-0.0, e.imag) for e in exponents]
    return [Mode(e, bundle.dimension) for e, bundle in zip(exponents, bundles, strict=True)]
