"""A recorded function, replayed on truncated series."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._algebra.series import SeriesSpace
from ..._cached import cached_property
from ..._types import Array
from .symbols import Step

_LINEAR = frozenset(("input", "constant", "offset", "scale", "add", "subtract"))


@dataclass(frozen=True, eq=False)
class Tape:
    """A recorded function's steps, inputs first. The phases enter through `numbers`, which differ between nodes."""

    steps: list[Step]
    numbers: Array  # (steps, nodes)
    outputs: list[int]

    @cached_property
    def factors(self) -> frozenset[int]:
        """The steps that enter products, whose whole series must be kept."""
        return frozenset(j for operation, *operands in self.steps if operation not in _LINEAR for j in operands)

    @cached_property
    def last_use(self) -> dict[int, int]:
        uses = {j: step for step, (_, *operands) in enumerate(self.steps) for j in operands}
        return uses | dict.fromkeys(self.outputs, len(self.steps))

    def linearise(self, x: Array) -> tuple[Array, Array]:
        """Returns the values (nodes, n) and Jacobians (nodes, n, n) at one state for each node."""
        expansion = Expansion(self, SeriesSpace(x.shape[1], 1), x)
        identity = np.broadcast_to(np.eye(x.shape[1])[..., None], (x.shape[1], *x.T.shape))
        return expansion.values, expansion.terms(identity, 1).real.transpose(2, 0, 1)


class Expansion:
    """The series of a tape about one state (nodes, n) for each node, built degree by degree."""

    def __init__(self, tape: Tape, space: SeriesSpace, centre: Array) -> None:
        self._tape = tape
        self._space = space
        self._shape = (len(space.monomials), len(centre))
        self._series = {j: np.zeros(self._shape, complex) for j in tape.factors}
        self._scratch = np.empty(self._shape, complex)
        self.values = self.terms(centre.T[:, None], 0)[:, 0].T

    def terms(self, inputs: Array, degree: int) -> Array:
        """Returns the outputs' terms of one degree from the inputs', both (n, terms, nodes).

        Lower degrees must have been computed first.
        """
        tape = self._tape
        part = self._space.part(degree)
        live: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for j, ((operation, a, b), number) in enumerate(zip(tape.steps, tape.numbers, strict=True)):
                if operation == "input":
                    live[j] = inputs[j]
                elif operation == "scale":
                    live[j] = live[a] * number
                elif operation == "add":
                    live[j] = live[a] + live[b]
                elif operation == "subtract":
                    live[j] = live[a] - live[b]
                elif operation == "offset":
                    live[j] = live[a] if degree else live[a] + number
                elif operation == "constant":
                    live[j] = np.zeros(inputs.shape[1:]) if degree else number[None]
                elif degree:
                    live[j] = self._nonlinear(operation, a, b, degree)
                elif operation == "multiply":
                    live[j] = live[a] * live[b]
                else:
                    live[j] = live[a] ** number if operation == "power" else getattr(np, operation)(live[a])
                if j in self._series:
                    self._series[j][part] = live[j]
                for operand in (a, b):
                    if tape.last_use[operand] == j:
                        live.pop(operand, None)
        return np.array([live[j] for j in tape.outputs])

    def _nonlinear(self, operation: str, a: int, b: int, degree: int) -> Array:
        space = self._space
        left = self._series[a]
        part = space.part(degree)
        if operation != "multiply":
            # The chain rule along rays: degree * y = (degree * a) y'(a), which needs only lower degrees of y'.
            left = left[: part.stop] * (space.monomials.degree[: part.stop, None] / degree)
        self._scratch[part] = 0
        space.add_product(left, self._series[b], degree, self._scratch)
        return self._scratch[part].copy()
