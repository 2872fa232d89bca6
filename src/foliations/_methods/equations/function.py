"""The user's function: calling it on numbers, recording it, and checking that the two agree."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._algebra.basis import Basis
from ..._cached import cached_property
from ..._exceptions import DataError
from ..._types import Array
from .symbols import Recording, Symbols
from .tape import Tape

_PERTURBATION = 0.01  # the most that `nearby` moves a state, as a share of the guess. Empirical (equations).
_TEST_PHASES = 8  # phases at which the truncation error is measured. Budget.
# The share of the function's size that is added to its variation, to scale that error. Empirical (equations).
_LEAST_VARIATION = 1e-4
_AGREEMENT = 1e-9  # two results agree if they differ by less than this share of the largest. Empirical (equations).


@dataclass(frozen=True, eq=False)
class Equations:
    """A vector field if `dt` is None, else a map. States are rows (points, n), and so are phases."""

    function: Callable[[Any, Any], Any]
    guess: Array
    rates: Array
    dt: float | None

    @property
    def name(self) -> str:
        return "field" if self.dt is None else "step"

    @property
    def rotation(self) -> Array:
        return self.rates * (self.dt or 1.0)

    def phases(self, count: int) -> Array:
        """Returns scattered phases that lie on no grid."""
        return np.random.default_rng(0).uniform(0, 2 * np.pi, (count, len(self.rates)))

    def nearby(self, x: Array) -> Array:
        """Returns the states moved a little, so that no term vanishes by symmetry."""
        size = np.where(self.guess != 0, np.abs(self.guess), np.abs(self.guess).max() or 1.0)
        return x + _PERTURBATION * size * np.random.default_rng(1).uniform(0.5, 1, x.shape)

    def __call__(self, x: Array, theta: Array) -> Array:
        if self._vectorised:
            return self._together(x, theta)
        return np.array([self._numbers(*point) for point in zip(x, theta, strict=True)])

    def check(self) -> list[str]:
        """Refuse a function that is not real, finite and periodic. Returns any warning."""
        theta = self.phases(1)[0]
        if not np.isfinite(self._numbers(self.guess, theta)).all():
            raise DataError(f"{self.name} is NaN or infinite at guess. Pass a guess near the steady state.")
        x = self.nearby(self.guess)
        value = self._numbers(x, theta)
        if not _agree(value, self._numbers(x, theta)):
            raise DataError(f"{self.name} gives different results for the same arguments. Remove noise and memory.")
        if not all(_agree(value, self._numbers(x, theta + turn)) for turn in 2 * np.pi * np.eye(len(theta))):
            raise DataError(
                f"{self.name} does not repeat when a phase grows by 2 pi. Its second argument is the phase, "
                "forcing_frequency * time, so write cos(phase) in place of cos(frequency * time)."
            )
        if len(theta) or _agree(value, self._numbers(x, np.ones(1))):
            return []
        return [f"{self.name} depends on the phase, which is held at 0 because no forcing_frequency was given."]

    def truncation_error(self, basis: Basis) -> float:
        """Returns the share of the function's dependence on the phases that lies outside a basis."""
        x = self.nearby(self.guess)
        theta = self.phases(_TEST_PHASES)
        on, off = (self(np.tile(x, (len(w), 1)), w) for w in (basis.nodes, theta))
        size = np.ptp(off, axis=0) + _LEAST_VARIATION * np.abs(off).max() + 1e-300
        return float(np.nan_to_num(np.abs(basis(theta) @ basis.project(on) - off) / size).max())

    def record(self, nodes: Array) -> Tape:
        """Records the function at each node. The phases stay plain numbers, so it may do anything with them."""
        first, outputs = self._trace(nodes[0])
        numbers = [first.numbers]
        for theta in nodes[1:]:
            recording, others = self._trace(theta)
            if recording.steps != first.steps or others != outputs:
                raise self.unexpandable("it branches on the phase. Write the forcing as one smooth expression")
            numbers.append(recording.numbers)
        return Tape(first.steps, np.array(numbers).T.copy(), outputs)

    def verify(self, tape: Tape, x: Array, nodes: Array) -> None:
        """Refuse a recording that differs from the function near the states x."""
        x = self.nearby(x)
        if not _agree(self(x, nodes), tape.linearise(x)[0]):
            raise self.unexpandable("it treats numbers and series differently. Do not test the type of x")

    def unexpandable(self, reason: str) -> DataError:
        return DataError(f"{self.name} cannot be expanded in a power series: {reason}.")

    def singular(self) -> DataError:
        return self.unexpandable(
            "a root, logarithm or quotient in it is singular at guess or at the steady state, as sqrt(x**2) is at 0. "
            "Smooth it, or pass another guess"
        )

    def _trace(self, theta: Array) -> tuple[Recording, list[int]]:
        recording = Recording()
        x = np.array([recording.add("input") for _ in self.guess], object).view(Symbols)
        try:
            result = np.asarray(self._point(x, theta, self._columns), object).ravel()
            outputs = [recording.symbol(value).index for value in result]
        except Exception as error:
            reason = recording.refusal or (
                f"it uses an operation that has none here ({type(error).__name__}: {error}). Keep to arithmetic and "
                "NumPy's elementary functions, with np.linalg.inv(matrix) @ vector in place of a solve"
            )
            raise self.unexpandable(reason) from error
        if recording.refusal or len(outputs) != len(x):
            raise self.unexpandable(recording.refusal or "it treats numbers and series differently")
        return recording, outputs

    def _point(self, x: Array, theta: Array, columns: bool) -> Any:
        """Calls the function on one state, as a vector or as a single column."""
        if columns:
            return self.function(x[:, None].copy(), _phase(theta[:, None]))
        return self.function(x.copy(), _phase(theta))

    def _numbers(self, x: Array, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._point(x, theta, self._columns), float).ravel()

    def _together(self, x: Array, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.function(x.T.copy(), _phase(theta.T)), float).T

    @cached_property
    def _columns(self) -> bool:
        """Whether the function works only on states as columns."""
        count = len(self.guess)
        problems = []
        for columns in (False, True):
            try:
                with np.errstate(all="ignore"):
                    value = np.asarray(self._point(self.guess, self.phases(1)[0], columns))
            except Exception as error:
                problems.append((f"raised {type(error).__name__}: {error}", error))
                continue
            if value.size == count and value.dtype.kind in "fiu":
                return columns
            problems.append((f"returned {value.dtype} of shape {value.shape}", None))  # type: ignore[arg-type]
        raise DataError(
            f"{self.name}(x, phase) must return {count} real numbers, one for each coordinate of guess, but at guess "
            f"it {problems[0][0]}. It takes a phase even when unforced, and phase[j] with several frequencies."
        ) from problems[0][1]

    @cached_property
    def _vectorised(self) -> bool:
        """Whether one call on many columns gives what separate calls give."""
        theta = self.phases(len(self.guess) + 3)
        x = self.nearby(np.tile(self.guess, (len(theta), 1)))
        apart = np.array([self._numbers(*point) for point in zip(x, theta, strict=True)])
        try:
            return _agree(apart, self._together(x, theta))
        except Exception:
            return False


def _phase(theta: Array) -> Any:
    if len(theta) > 1:
        return theta.copy()
    return theta[0].copy() if len(theta) else 0.0


def _agree(a: Array, b: Array) -> bool:
    size = np.abs(a[np.isfinite(a)]).max(initial=0.0)
    return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=_AGREEMENT * size, equal_nan=True)
