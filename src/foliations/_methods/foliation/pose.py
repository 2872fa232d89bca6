"""From prepared data to the problem that the foliations are fitted on."""

from dataclasses import replace

from ..._algebra.basis import Basis
from ..._linear.analysis import LinearModel, State
from ..._linear.selection import Selection
from ..._records.prepared import Prepared
from ..._solver.monitor import Monitor
from ..request import Options
from .problem import Problem
from .sizes import require_room


def require_room_for_encoder(prepared: Prepared, state: State, options: Options) -> None:
    """Refuse an order that cannot be carried, before any costly work."""
    smallest = state.basis if options.harmonics is not None else Basis.build(state.basis.phases, 1)
    dimension = len(state.subspace.projection)
    require_room(dimension, _dense_order(prepared, options), smallest.size, 1, prepared.sample.pairs, _name(options))


def _dense_order(prepared: Prepared, options: Options) -> int | None:
    return options.orders[0] if options.dense and (prepared.plan.shows_leaves or options.encoder_order) else None


def _name(options: Options) -> str:
    return "encoder_order" if options.encoder_order else "order"


def pose(prepared: Prepared, linear: LinearModel, selection: Selection, options: Options, monitor: Monitor) -> Problem:
    """Move the sample to the linear stage's frame, as in equation (26) of arXiv:2403.14514.

    Orders that the memory or the data cannot carry are refused.
    """
    sample = prepared.sample
    chosen = selection.among(linear.spectrum, len(linear.slots), 0)
    batch = replace(sample, states=linear.chart(sample.states, sample.theta))
    problem = Problem(batch, linear, chosen, prepared.data.rates * prepared.data.dt, prepared.plan, options, monitor)
    largest = max(problem.groups, key=len)
    own = sum(len(linear.slots[j]) for j in largest)
    room = (linear.chart.basis.size, len(largest), sample.pairs)
    require_room(problem.dimension, _dense_order(prepared, options), *room, _name(options))
    require_room(own, options.orders[1], *room, "map_order" if options.map_order else "order")
    require_room(2, options.complement_map_order, *room, "complement_map_order")
    return problem
