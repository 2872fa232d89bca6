"""From prepared data to the problem that the foliations are fitted on."""

from dataclasses import replace

from ..._algebra.basis import Basis
from ..._linear.analysis import State, analyse
from ..._linear.selection import Selection
from ..._records.prepared import Prepared
from ..._solver.monitor import Monitor
from ..request import Options
from .problem import Problem
from .sizes import require_room


def pose(prepared: Prepared, state: State, selection: Selection, options: Options, monitor: Monitor) -> Problem:
    """Run the linear stage, and move the sample to its frame. Orders that cannot be carried are refused."""
    sample, dimension, (of_encoder, of_map) = prepared.sample, len(state.subspace.projection), options.orders
    name = "encoder_order" if options.encoder_order else "order"
    dense = of_encoder if options.dense and (prepared.plan.shows_leaves or options.encoder_order) else None
    smallest = state.basis if options.harmonics is not None else Basis.build(state.basis.phases, 1)
    require_room(dimension, dense, smallest.size, 1, sample.pairs, name)  # before any costly work
    linear = analyse(prepared, state)
    chosen = selection.among(linear.spectrum, len(linear.slots), 0)
    batch = replace(sample, states=linear.chart(sample.states, sample.where))
    problem = Problem(batch, linear, chosen, prepared.data.rates * prepared.data.dt, prepared.plan, options, monitor)
    largest = max(problem.groups, key=len)
    own, room = sum(len(linear.slots[j]) for j in largest), (linear.chart.basis.size, len(largest), sample.pairs)
    require_room(dimension, dense, *room, name)
    require_room(own, of_map, *room, "map_order" if options.map_order else "order")
    require_room(2, options.complement_map_order, *room, "complement_map_order")
    return problem
