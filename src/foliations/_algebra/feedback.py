"""Linear modes under nonlinear feedback of low rank, which the field calls a nonlinear LFR."""

from dataclasses import dataclass, replace

import numpy as np

from .._cached import cached_property
from .._threads import contiguous, launch
from .._types import Array
from ..kernels._feedback import BOUNDED, feedback_at, simulate_windows
from .monomials import Monomials


@dataclass(frozen=True, eq=False)
class Feedback:
    """A point is (state, taps of the inputs, 1, forces). The next state and the signals are linear in it.

    The forces are polynomials in a few variables. Each variable is a function of one value, `directions @ point`.
    """

    step: Array  # (states, point). A state depends on itself and at most one other.
    output: Array  # (signals, point)
    directions: Array  # (values, point without its forces)
    reach: Array  # for each value, the size beyond which its bounded variables level off
    variables: Array  # rows (value, one of the kinds in `kernels/_feedback.py`)
    monomials: Monomials
    forces: Array  # (forces, monomials)
    partner: Array  # the other state that each depends on, or else itself

    @classmethod
    def linear(cls, step: Array, output: Array, partner: Array) -> "Feedback":
        none = np.zeros((0, step.shape[1]))
        variables = np.zeros((0, 2), np.int64)
        return cls(step, output, none, np.zeros(0), variables, Monomials.dense(0, 0), np.zeros((0, 1)), partner)

    @property
    def size(self) -> int:
        return len(self.step)

    @property
    def known(self) -> int:
        """The number of a point's columns before its forces. The last of them is the 1."""
        return self.directions.shape[1]

    @property
    def inside(self) -> Array:
        """The columns of a point that the model computes itself: the state and the forces."""
        return np.r_[: self.size, self.known : self.step.shape[1]]

    @property
    def polynomial(self) -> Array:
        """Which directions enter through polynomials alone. The forces can undo a change of their offset or scale."""
        return ~np.isin(np.arange(len(self.directions)), self.variables[self.variables[:, 1] > BOUNDED, 0])

    @property
    def multipliers(self) -> Array:
        """For each state, the larger eigenvalue of its own block of the step."""
        states = np.arange(self.size)
        step = self.step
        own = step[states, states]
        other = step[self.partner, self.partner]
        coupling = step[states, self.partner] * step[self.partner, states] * (states != self.partner)
        root = np.sqrt((own - other) ** 2 / 4 + coupling + 0j)
        return np.asarray((own + other) / 2 + np.where((own + other < 0) & (root.imag == 0), -root, root))

    def stable(self) -> "Feedback":
        """Return the model with each growing block of the step scaled down until it does not grow.

        Outside the data, only that linear part is left.
        """
        step = self.step.copy()
        step[:, : self.size] /= np.maximum(np.abs(self.multipliers), 1.0)[:, None]
        return replace(self, step=step)

    @cached_property
    def tables(self) -> tuple[Array, ...]:
        """The model's arrays, in the order and the layout that the kernels take."""
        step, directions, reach, forces = map(contiguous, (self.step, self.directions, self.reach, self.forces))
        partner = contiguous(self.partner, np.int64)
        variables = contiguous(self.variables, np.int64)
        return step, partner, directions, reach, variables, self.monomials.tree, forces

    def points(self, states: Array, taps: Array) -> Array:
        """Assemble points from states and taps, with their forces still to be filled in."""
        points = np.zeros((*taps.shape[:-1], self.step.shape[1]))
        points[..., : self.size] = states
        points[..., self.size : self.known - 1] = taps
        points[..., self.known - 1] = 1.0
        return points

    def simulate(self, points: Array, edges: Array) -> Array:
        """Fill in the points' states and forces in place, from the first state of each window."""
        launch(simulate_windows, len(edges) - 1, *self.tables, contiguous(edges, np.int64), points)
        return points

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Fill in the forces. Returns the monomials, and the forces' derivatives (points, forces, values)."""
        terms = np.empty((len(points), len(self.monomials)))
        slopes = np.empty((len(points), len(self.forces), len(self.directions)))
        feedback_at(*self.tables[2:], points, terms, slopes)
        return terms, slopes

    def substituted(self, change: Array) -> "Feedback":
        """Return the model for new points, where old point = change @ new point, both without their forces.

        The rows of the step still give the old state.
        """
        step, output = (
            np.c_[table[:, : self.known] @ change, table[:, self.known :]] for table in (self.step, self.output)
        )
        return replace(self, step=step, output=output, directions=self.directions @ change)

    def with_room(self, count: int) -> tuple["Feedback", Array]:
        """Return the model with zero columns for `count` more states, and the indices of those columns.

        The caller adds their rows of the step.
        """
        own = self.size + np.arange(count)
        return self.substituted(np.delete(np.eye(self.known + count), own, 0)), own

    def about(self, state: Array) -> "Feedback":
        """Return the model in the differences from this state."""
        shift = np.eye(self.known)
        shift[: self.size, -1] = state
        moved = self.substituted(shift)
        moved.step[:, self.known - 1] -= state
        return moved

    def in_frame(self, frame: Array, partner: Array) -> "Feedback":
        """Return the model for new states, where old = frame @ new. The frame must couple only partners."""
        change = np.eye(self.known)
        change[: self.size, : self.size] = frame
        moved = self.substituted(change)
        step = np.linalg.solve(frame, moved.step)
        states = np.arange(self.size)
        step[:, : self.size] *= (states == states[:, None]) | (states == partner[:, None])
        return replace(moved, step=step, partner=partner)

    def with_monomials(self, variables: Array, monomials: Monomials) -> "Feedback":
        """Return the same forces over a larger set of monomials, in which the present variables come first."""
        forces = np.zeros((len(self.forces), len(monomials)))
        forces[:, self.monomials.positions(monomials)] = self.forces
        return replace(self, variables=variables, monomials=monomials, forces=forces)
