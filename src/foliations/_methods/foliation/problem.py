"""The in-memory sample in frame coordinates, and the stages of fitting that run on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.monomials import Monomials
from ..._algebra.norms import norms
from ..._algebra.polynomial import Polynomial
from ..._algebra.ranks import median, quantile
from ..._cached import cached_property
from ..._data.batch import Batch
from ..._linear.analysis import LinearModel
from ..._linear.torus import CLEAR, EPSILON
from ..._records.prepared import Plan
from ..._solver.monitor import Monitor
from ..._solver.windows import next_window
from ..._types import Array
from ..request import Options
from .blocks import Blocks, normal_blocks
from .fit import Fit, improved
from .foliation import Foliation, Layout
from .grouping import resonant_groups
from .losses import Iterate, Loss, Phases, Samples, iterate_of

_SHORTEST_WINDOW = 8  # least steps in the first window of the trajectory loss. Empirical (states).
_LONGEST_WINDOW = 2**14  # most steps in a window, which is followed on one thread. Budget.
_REMEMBERED = 3  # batches whose basis values are cached: the training, the held-out and the whole. Budget.
# The cap on the kept modes' size, in frame units, when others are weighed against it. Empirical (states).
_LARGEST_REFERENCE = 0.5
_OUTSKIRTS = 0.97  # the quantile of the distance at which the data's outskirts begin. Empirical (states).
_MOST_COST = 2.0  # the largest weight of a coordinate in the weighted degree. Empirical (states).


@dataclass(frozen=True, eq=False)
class Problem:
    batch: Batch
    linear: LinearModel
    modes: tuple[int, ...]
    rotation: Array
    plan: Plan
    options: Options
    monitor: Monitor
    # What successive stages can share. Each entry keeps its batch alive, so that its id stays its own.
    _phases: dict[tuple[int, ...], tuple[Batch, Phases]] = field(default_factory=dict, init=False)
    _blocks: dict[tuple[Any, ...], tuple[Fit, Batch, list[Blocks]]] = field(default_factory=dict, init=False)

    @property
    def dimension(self) -> int:
        return self.batch.states.shape[1]

    @property
    def others(self) -> list[int]:
        return [j for j in range(len(self.linear.slots)) if j not in self.modes]

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The kept modes, by the foliation that they share."""
        return resonant_groups(self.batch, self.linear, self.modes, self.rotation, self.linear_encoder)

    @property
    def parts(self) -> list["Problem"]:
        """One problem for each of the `groups`."""
        return [self] if len(self.groups) == 1 else self._apart

    @cached_property
    def _apart(self) -> list["Problem"]:
        return [replace(self, modes=group) for group in self.groups]

    @property
    def linear_encoder(self) -> bool:
        """Whether the data leave the leaves' shape open, and the user does not insist on one."""
        return not self.plan.shows_leaves and self.options.encoder_order is None

    @property
    def decay(self) -> float:
        """The slowest decay rate among the kept modes, per step."""
        return min(abs(np.log(abs(self.linear.multiplier(j)) + 1e-300)) for j in self.modes) + 1e-300

    def layout(self, modes: tuple[int, ...], basis: Basis, encoder: Monomials, map_order: int) -> Layout:
        slots = self.linear.slots
        conjugate = Monomials.dense(sum(len(slots[j]) for j in modes), map_order)
        # As in the paper, V is the identity on the other modes. Else two of its parts could come to coincide.
        anchors = () if modes == self.modes else self.modes
        return Layout(slots, modes, tuple(map(self.linear.multiplier, modes)), basis, encoder, conjugate, anchors)

    def linear_fit(self, modes: tuple[int, ...]) -> Fit:
        """The linear model as a starting point."""
        layout = self.layout(modes, self.linear.chart.basis, Monomials.dense(self.dimension, 1), 1)
        centre = Polynomial(Monomials.dense(0, 0), layout.basis, np.zeros((self.dimension, layout.basis.size, 1)))
        epsilon = max(EPSILON, CLEAR * self.linear.floor)
        outskirts = quantile(norms(self.batch.states), _OUTSKIRTS) + epsilon
        loss = Loss(self.linear.metric, self.linear.noise, centre, epsilon, outskirts=outskirts)
        return Fit(Foliation(layout, np.zeros(layout.shape)), loss)

    def costs(self, least: float) -> Array:
        """Each coordinate's weight in the weighted degree: a smaller one is worth fewer powers."""
        slots = self.linear.slots
        sizes = [median(norms(self.batch.states[:, slot])) + 1e-12 for slot in slots]
        chosen = min(max(sizes[j] for j in self.modes), _LARGEST_REFERENCE)
        costs = np.clip(np.log(np.array(sizes) / 2) / np.log(chosen / 2), least, _MOST_COST)
        costs[list(self.modes)] = 1.0
        return np.repeat(costs, [len(slot) for slot in slots])

    @staticmethod
    def warm_steps(fit: Fit) -> int:
        """The count of steps for an order that only starts the next. Orbits and many harmonics' priors need two."""
        return 2 if fit.loss.window or fit.foliation.layout.basis.size > 1 else 1

    def next_window(self, fit: Fit) -> int | None:
        """The trajectory loss's next window, or None. Windows grow from about a period to the modes' decay time."""
        logs = np.log(np.linalg.eigvals(fit.foliation.polynomials[1].matrix[0]).astype(complex) + 1e-300)
        first = max(2 * np.pi / (np.abs(logs).max() + 1e-12), _SHORTEST_WINDOW)
        decay = 1 / (np.abs(logs.real).min() + 1e-12)
        last = min(max(decay, first), self.batch.lengths.max() - 1, _LONGEST_WINDOW)
        return next_window(fit.loss.window, first, last)

    def iterate(self, fit: Fit, batch: Batch) -> Iterate:
        return iterate_of(fit.foliation, self.samples(fit, batch), fit.loss)

    def samples(self, fit: Fit, batch: Batch) -> Samples:
        basis = fit.foliation.layout.basis
        key = id(batch), basis.size, fit.loss.window
        samples = Samples(batch, fit.loss, basis, self._phases.pop(key, (batch, None))[1])
        self._phases[key] = batch, samples.phases
        if len(self._phases) > _REMEMBERED:
            del self._phases[next(iter(self._phases))]
        return samples

    def _first_blocks(self, start: Fit, batch: Batch) -> Callable[[Iterate], Blocks]:
        """A function that gives the preconditioner's blocks for a stage's first step.

        A stage that only changes the penalties or adds data takes the last one's blocks, even after resuming.
        """
        layout = start.foliation.layout
        key = layout.modes, layout.shape, start.loss.window
        known = key in self._blocks
        if not known:
            self._blocks.clear()
            self._blocks[key] = start, batch, []
        first, seen, built = self._blocks[key]

        def blocks(iterate: Iterate) -> Blocks:
            if not built:
                built.append(normal_blocks(self.iterate(first, seen).rescaled() if known else iterate, self.rotation))
            return replace(built[0], mix=built[0].mix * (batch.pairs / seen.pairs))

        return blocks

    def improve(self, fit: Fit, batch: Batch, most: int, slack: float = 1.0, layout: Layout | None = None) -> Fit:
        """One stage: grow to `layout`, take up to `most` steps, and move the weights to the torus found."""
        if self.monitor.stopped:
            return replace(fit, converged=False)
        layout = layout or fit.foliation.layout
        start = replace(fit, foliation=fit.foliation.grown(layout))
        name = "foliation" if layout.modes == self.modes else f"complement (mode {layout.modes[0]})"
        first = self._first_blocks(start, batch)
        terms = fit.foliation.terms
        order = max(layout.encoder.order, layout.conjugate.order)
        fit = self.monitor.stage(
            f"{name}, order {order}" if terms is None else f"{name}, {terms.name}",
            lambda notify: improved(start, self.samples(start, batch), self.rotation, most, slack, notify, first),
        )
        # To first order the torus is where each encoder's constant is cancelled by its own coordinates.
        centre = fit.loss.centre.widen(fit.loss.centre.monomials, layout.basis)
        centre.coefficients[layout.own, :, 0] = -fit.foliation.unknowns[:, :, 0]
        self.monitor.current[layout.modes] = fit
        return replace(fit, loss=replace(fit.loss, centre=centre))
