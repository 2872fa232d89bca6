"""Models from equations: torus, bundles, manifold, foliation, and the range in which the series hold."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.polynomial import Polynomial
from ..._analysis.parametrisation import Parametrisation
from ..._checks import positive, real, whole
from ..._data.forcing import frequencies
from ..._exceptions import DataError, warn
from ..._linear.spectrum import Spectrum, resonances, unstable_modes
from ..._model.model import Model
from ..._model.record import Record
from ..._model.summary import Summary
from ..._reduced.polynomial.model import Part, PolynomialModel
from ..._threads import limited
from .accuracy import SUBSTEPS, Judge
from .foliation import encoder_orders, foliate
from .function import Equations
from .manifold import resolve
from .real_form import real_polynomial, time_map
from .resonance import Divisions, natural_radius
from .steady import Steady

_USELESS = 0.1  # series that miss by more at every amplitude are refused, unless the tolerance allows it. Convention.
_ENCODER_SLACK = 10  # the encoder's error may be this many times the tolerance. Empirical (equations).


def from_vector_field(
    field: Callable[[Any, Any], Any],
    guess: Any,
    *,
    dt: float | None = None,
    forcing_frequency: float | Sequence[float] | None = None,
    modes: int | Sequence[int] = 0,
    order: int | None = None,
    harmonics: int | tuple[int, ...] | None = None,
    encoder_order: int | None = None,
    tolerance: float = 1e-3,
) -> Model:
    """Return the reduced order model of dx/dt = field(x, phase), as power series about its steady state.

    The manifold solves equation (45) of arXiv:2403.14514, and the foliation equation (6).

    Parameters
    ----------
    field : callable
        A smooth function of (x, phase) in plain NumPy, in which x[i] is coordinate i. With several frequencies,
        phase[j] is the phase of the j-th. Without forcing, phase is 0.
    guess : array_like, shape (n,)
        A state near the equilibrium or torus.
    dt : float, optional
        The step of `advance` and `predict`. The backbone is then that of the sampled system. Without it, the
        model is one of the flow and has no step.
    forcing_frequency : float or tuple of float, optional
        Up to three frequencies, in radians per unit time.
    modes : int or sequence of int
        The modes to keep, numbered from the slowest decay.
    order : int, optional
        The degree of the manifold and its normal form. The default is 15, or less for several modes or frequencies.
    harmonics : int or tuple of int, optional
        A total order, or one limit for each frequency. By default they are raised until the highest are negligible.
    encoder_order : int, optional
        The degree of the foliation off the manifold, at most `order`. The default is what suits the dimension.
    tolerance : float
        The relative error at which the trusted range of amplitudes ends.

    Returns
    -------
    Model
        The same kind of model as `identify` returns.

    Raises
    ------
    DataError
        If the function has no power series, no steady state is found, or a resonance forbids the manifold.

    Warns
    -----
    FoliationWarning
        If the steady state is unstable, or a near resonance or too few harmonics limit the trusted range.

    Examples
    --------
    >>> def duffing(x, phase):
    ...     return [x[1], -x[0] - 0.02 * x[1] - x[0] ** 3]
    >>> model = fl.from_vector_field(duffing, guess=[0, 0])
    >>> model.backbone([0.0, 0.1], channel=0).frequency.round(3).tolist()  # 1 + 3/4 of the mean square
    [1.0, 1.007]
    """
    equations = _equations("field", field, guess, forcing_frequency, None)
    step = None if dt is None else positive("dt", dt)
    return _model(equations, step, modes, order, harmonics, encoder_order, tolerance)


def from_map(
    step: Callable[[Any, Any], Any],
    guess: Any,
    *,
    dt: float = 1.0,
    forcing_frequency: float | Sequence[float] | None = None,
    modes: int | Sequence[int] = 0,
    order: int | None = None,
    harmonics: int | tuple[int, ...] | None = None,
    encoder_order: int | None = None,
    tolerance: float = 1e-3,
) -> Model:
    """Return the reduced order model of the map x -> step(x, phase), as power series about its steady state.

    The map is F in equation (1) of arXiv:2403.14514, and the foliation solves equation (6).

    Parameters
    ----------
    step : callable
        A smooth function of (x, phase) in plain NumPy, in which x[i] is coordinate i. With several frequencies,
        phase[j] is the phase of the j-th. Without forcing, phase is 0.
    guess : array_like, shape (n,)
        A state near the equilibrium or torus.
    dt : float
        The time that one step takes, in which the phase grows by `forcing_frequency * dt`.
    forcing_frequency : float or tuple of float, optional
        Up to three frequencies, in radians per unit time.
    modes : int or sequence of int
        The modes to keep, numbered from the slowest decay.
    order : int, optional
        The degree of the manifold and its normal form. The default is 15, or less for several modes or frequencies.
    harmonics : int or tuple of int, optional
        A total order, or one limit for each frequency. By default they are raised until the highest are negligible.
    encoder_order : int, optional
        The degree of the foliation off the manifold, at most `order`. The default is what suits the dimension.
    tolerance : float
        The relative error at which the trusted range of amplitudes ends.

    Returns
    -------
    Model
        The same kind of model as `identify` returns.

    Raises
    ------
    DataError
        If the function has no power series, no steady state is found, or a resonance forbids the manifold.

    Warns
    -----
    FoliationWarning
        If the steady state is unstable, or a near resonance or too few harmonics limit the trusted range.

    Examples
    --------
    >>> def step(x, phase):
    ...     return [x[1], 1.6 * x[1] - 0.81 * x[0] + 0.1 * x[1] ** 3]
    >>> model = fl.from_map(step, guess=[0, 0], order=5)
    >>> np.abs(model.spectrum.multipliers).round(6).tolist()
    [0.9, 0.9]
    """
    equations = _equations("step", step, guess, forcing_frequency, positive("dt", dt))
    return _model(equations, equations.dt, modes, order, harmonics, encoder_order, tolerance)


def _equations(name: str, function: Any, guess: Any, forcing_frequency: Any, dt: float | None) -> Equations:
    if not callable(function):
        raise DataError(f"{name} must be a function of (x, phase), but is {function!r:.60}.")
    state = np.atleast_1d(real("guess", guess)).copy()
    if state.ndim > 1 or not state.size:
        raise DataError(f"guess must be one state, of shape (n,), but has shape {state.shape}.")
    return Equations(function, state, frequencies(forcing_frequency), dt)


def _harmonics(value: Any, phases: int) -> int | tuple[int, ...] | None:
    if value is None:
        return None
    if not isinstance(value, tuple | list):
        return whole("harmonics", value, min(phases, 1))
    if len(value) != phases:
        raise DataError(f"harmonics must be one number, or one for each of the {phases} frequencies, but is {value}.")
    return tuple(whole("harmonics", limit, 1) for limit in value)


def _model(
    equations: Equations, dt: float | None, modes: Any, order: Any, harmonics: Any, encoder_order: Any, tolerance: Any
) -> Model:
    order = None if order is None else whole("order", order, 1)
    encoder_order = None if encoder_order is None else whole("encoder_order", encoder_order, 1)
    harmonics = _harmonics(harmonics, len(equations.rates))
    tolerance = positive("tolerance", tolerance)
    with limited():
        notes = equations.check()
        steady, chosen, found, residual = resolve(equations, modes, order, harmonics)
        divisions = Divisions(found.space, found.modal, found.gaps, np.arange(len(equations.guess)), found.rows)
        if resonance := divisions.exact(steady):
            lacking = "autonomous normal form" if resonance.mode in chosen else "smooth invariant manifold"
            raise DataError(
                f"modes={modes!r} has no {lacking}: mode {resonance.mode} is in {resonance}. {resonance.remedy(chosen)}"
            )
        encoder, encoder_order, limits = _encoder(steady, chosen, found, encoder_order)
        judge = _judge(steady, chosen, found, encoder, dt)
        radii, curve, amplitude, met = judge.trusted(natural_radius(found.space, found.modal), tolerance)
        if met > max(_USELESS, tolerance):
            raise DataError(
                f"The series miss {equations.name} at every amplitude, by {met / 2:.2g} at best. Check that it is "
                "smooth at the steady state and in the phase, or use more harmonics."
            )
        if amplitude < 1e-12 * np.abs(equations.guess).max():  # Newton's method stopped just short of a singularity
            raise equations.singular()
        reach = judge.encoder_reach(float(radii.max()), max(met, _ENCODER_SLACK * tolerance))
    notes += limits + unstable_modes(steady.spectrum) + resonances(steady.spectrum, chosen, equations.rates)
    if (resonance := divisions.near(steady, float(radii.max()))) and not any("resonance" in note for note in notes):
        notes.append(f"Mode {resonance.mode} is near {resonance}, which limits the trusted range.")
    if residual > tolerance:
        notes.append(f"Too few harmonics leave a relative error of {residual:.2g}. Pass a larger `harmonics`.")
    if met > tolerance:
        notes.append(f"The error is above tolerance at every amplitude. The trusted range is that of {met:.2g}.")
    summary = Summary(
        source="equations",
        encoder="dense" if encoder_order > 1 else "linear",
        encoder_order=encoder_order,
        map_order=found.space.order,
        harmonics=steady.basis.harmonics,
        converged=met <= tolerance and residual <= tolerance,
        warnings=tuple(notes),
        trusted_amplitude=amplitude,
        trusted_distance=reach,
    )
    for note in notes:
        warn(note)
    reduction = replace(
        judge.reduction, parts=(judge.reduction.only._replace(support=np.stack([0 * radii, radii], 1)),)
    )
    channels = tuple(f"x{i}" for i in range(len(equations.guess)))
    return Model(Record(reduction, chosen, Spectrum(steady.spectrum.modes, dt), channels, summary, series_errors=curve))


def _encoder(
    steady: Steady, chosen: tuple[int, ...], found: Parametrisation, order: int | None
) -> tuple[Polynomial, int, list[str]]:
    """The encoder and its order, which stops short of any resonance that forbids the foliation."""
    if order is not None and order > found.space.order:
        raise DataError(f"encoder_order={order} exceeds order={found.space.order}. Raise order too.")
    order, pure_order = encoder_orders(steady, found, order)
    monomials, series, divisions = foliate(steady, found, order, pure_order)
    notes = []
    if resonance := divisions.exact(steady):
        order = resonance.order - 1
        notes.append(
            f"Mode {resonance.mode} is in {resonance}, so there is no smooth foliation and the encoder stops at order "
            f"{order}. The manifold and the backbone hold, but predictions from off the manifold drift. "
            f"Use modes={tuple(sorted({*chosen, *resonance.sources}))}."
        )
        monomials, series, _ = foliate(steady, found, order, pure_order)
    sign = steady.coordinates.sign
    return real_polynomial(monomials, steady.basis, series, sign, sign[found.rows]), order, notes


def _judge(
    steady: Steady, chosen: tuple[int, ...], found: Parametrisation, encoder: Polynomial, dt: float | None
) -> Judge:
    """The model's functions, ready to be checked against the equations."""
    equations = steady.equations
    basis = steady.basis
    coordinates = steady.coordinates
    monomials = found.space.monomials
    own = coordinates.sign[found.rows]
    modal = np.einsum("gin,nkg->ikg", np.linalg.inv(coordinates.frame), found.embedding)
    dynamics = real_polynomial(monomials, basis, found.dynamics, own, own)
    part = Part(encoder, dynamics, None, tuple(steady.bundles[j].dimension for j in chosen), np.ones((len(chosen), 2)))
    step = equations.dt
    substep = None
    if dt is not None and equations.dt is None:
        sampled = real_polynomial(monomials, basis, time_map(found, dt), own, own)
        step = dt
        part = part._replace(conjugate_map=sampled, generator=dynamics)
        substep = real_polynomial(monomials, Basis.build(basis.phases), time_map(found, dt / SUBSTEPS), own, own)
    decoder = real_polynomial(monomials, basis, modal, own, coordinates.sign)
    reduction = PolynomialModel(step, equations.rates, steady.chart, (part,), None, decoder)
    speeds = np.abs(coordinates.exponents)
    speed = speeds[found.rows].max() if speeds[found.rows].max() > 1e-9 * speeds.max() else speeds.max() or 1.0
    return Judge(equations, reduction, float(speed), substep)
