"""Which of a foliation's coefficients share a prior variance, and where those variances start."""

import numpy as np

from ..._solver.prior import WIDEST, evidence_variances
from ..._types import Array
from .foliation import Layout
from .preconditioner import Preconditioner

Key = tuple[int, ...]  # (in the map?, degree, degree in other modes, harmonic, degree in the parameters)
Prior = tuple[tuple[Key, float], ...]

_HARMONIC_DECAY = 0.25  # a harmonic's first prior variance, over that of the one below. Empirical (states).


class Groups:
    """A prior spread over the unknowns of one layout.

    The variances maximise the evidence (MacKay's fixed point), so they fall as the data show that they should.
    The data have unit size, so a term that has not been seen yet starts with a variance below one.
    """

    def __init__(self, layout: Layout, prior: Prior) -> None:
        self._layout = layout
        basis = layout.basis
        count = len(layout.conjugate)
        in_map = layout.join(np.zeros(len(layout.encoder), int), np.ones(count, int))
        degree = layout.join(layout.encoder.degree, layout.conjugate.degree)
        foreign = layout.join(layout.foreign_degree, np.zeros(count, int))
        parts = np.broadcast_arrays(in_map, degree, foreign, basis.level[:, None], basis.parameter_degree[:, None])
        sizes = [int(part.max()) + 1 for part in parts]
        codes, member = np.unique(np.ravel_multi_index(parts, sizes), return_inverse=True)
        keys = np.transpose(np.unravel_index(codes, sizes))
        self._keys: list[Key] = [tuple(key) for key in keys.tolist()]
        self._member = member.reshape(layout.shape[1:])
        self._learned = (keys[:, 1] > 1) | (keys[:, 3] > 0)  # the mean linear part is left to the data alone
        known = dict(prior)
        for key in self._keys:
            if key not in known:
                known[key] = _guess(key, known)
        self._variance = np.where(self._learned, [known[key] for key in self._keys], WIDEST)

    @property
    def prior(self) -> Prior:
        return tuple(zip(self._keys, self._variance.tolist(), strict=True))

    def penalty(self, noise: float) -> Array:
        """The weight of each coefficient's square, beside a loss whose terms have variance `noise`."""
        return noise / (self._variance[self._member] * self._layout.natural_size)

    def learn(self, unknowns: Array, solver: Preconditioner) -> None:
        squares = (unknowns**2).sum(0) / self._layout.natural_size
        determined = len(self._layout.own) - solver.penalty * solver.variance
        update = evidence_variances(self._member, squares, determined, self._variance)
        self._variance = np.where(self._learned, update, self._variance)


def _guess(key: Key, known: dict[Key, float]) -> float:
    """The first variance of a new group, taken from the groups just below it in degree or in harmonic."""
    in_map, degree, foreign, level, parameter = key
    below = [(in_map, degree - 2, f, level, parameter) for f in range(foreign - 2, foreign + 1) if degree > 3]
    below += [(in_map, degree, foreign, level - k, parameter) for k in (1, 2) if level > k]
    return min(max((known[k] for k in below if k in known), default=_HARMONIC_DECAY**level), 1.0)
