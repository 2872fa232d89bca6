"""A polynomial model as the tables that `kernels/_model.py` reads."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.encoder import Turned
from ..._algebra.hull import table_of
from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ...kernels._manifold import SEARCH
from ...kernels._model import ENTRY, HEADER
from ..compiled import Compiled

if TYPE_CHECKING:
    from .model import PolynomialModel


def flattened(reduction: "PolynomialModel") -> Compiled:
    chart, order = reduction.chart, np.concatenate(reduction.columns)
    torus = Polynomial(Monomials.dense(0, 0), chart.basis, chart.torus.T[..., None])
    functions = [
        (torus, None),
        (chart.frame, None),
        (chart.graph, chart.graph_hull),
        (reduction.decoder, reduction.decoder_hull),
    ]
    turns = {}
    for part in reduction.parts:
        encoder, hull = part.encoder.expanded(), part.encoder_hull
        if isinstance(encoder, Turned):
            hull = hull and replace(hull, gauge=hull.gauge @ np.linalg.inv(encoder.axes))
            turns[len(functions)] = encoder.axes.ravel()
            encoder = encoder.polynomial
        functions.append((encoder, hull))
    functions += [(reduction.complement, reduction.complement_hull)]
    functions += [(part.conjugate_map, part.map_hull) for part in reduction.parts]
    # One basis for all, so that it is evaluated once a call.
    waves = sorted({tuple(k) for f, _ in functions if f is not None for k in f.basis.waves.tolist()})
    basis = Basis(np.array(waves, np.int64).reshape(len(waves), len(reduction.rates)), chart.basis.degrees)
    nothing = Polynomial(Monomials.dense(0, 0), basis, np.zeros((0, basis.size, 1)))
    wide = [nothing if f is None else f.widen(f.monomials, basis) for f, _ in functions]
    active, channels = chart.projection.shape
    widest = max(f.variables for f in wide)
    room = 2 * (max(len(f.monomials) for f in wide) + widest) + widest
    header = [channels, active, len(order), basis.phases, len(waves), room, len(chart.lift), len(reduction.parts)]
    ints, first = [basis.waves.ravel(), order], HEADER + ENTRY * len(wide)
    reals = [np.ravel(a) for a in (np.linalg.norm(reduction.reach), chart.mean, chart.projection, chart.lift)]
    for k, (f, (_, hull)) in enumerate(zip(wide, functions, strict=True)):
        bounds, axes = table_of(hull), turns.get(k, np.zeros(0))
        starts = first + sum(map(len, ints)), sum(map(len, reals))
        header += [f.outputs, f.variables, len(f.monomials), *starts, len(bounds), len(axes)]
        ints.append(f.monomials.tree.ravel())
        reals += [f.coefficients.ravel(), bounds, axes]
    work_size = basis.size + room + active * (active + 3) + SEARCH + widest
    return Compiled(np.concatenate([header, *ints], dtype=np.int64), np.concatenate(reals), work_size)
