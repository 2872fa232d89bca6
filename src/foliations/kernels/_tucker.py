"""Kernels for sums of hierarchical Tucker tensors, contracted a tile of samples at a time.

A tile's table has a row of ones, the basis's values, x[foreign], x, each node's values, and last the outputs,
to which every root adds. Node k has nodes[k] = (first row, size) of its left child, of its right child and of
itself, then where its core (own, left, right) starts in `cores`. Children come first. A leaf's right child is
row 0. Sums run over fixed lanes, whatever the thread count.
"""

import numpy as np

from .._types import Array
from ._blas import gemm, syrk
from ._compile import Share, inner, kernel
from ._polynomial import BLOCK

_TILE = 64  # samples that are contracted at once. Budget.


@inner
def _table(nodes: Array) -> Array:
    return np.empty((nodes[-1, 4] + nodes[-1, 5], _TILE))


@inner
def _scratch(nodes: Array) -> Array:
    size = 1
    for k in range(len(nodes)):
        size = max(size, nodes[k, 1] * nodes[k, 3])
    return np.empty((size, _TILE))


@inner
def _clear(table: Array) -> None:
    flat = table.reshape(table.size)
    for i in range(len(flat)):
        flat[i] = 0.0


@inner
def _core(node: Array, cores: Array) -> Array:
    size = node[1] * node[3]
    return cores[node[6] : node[6] + node[5] * size].reshape(node[5], size)


@inner
def _products(node: Array, left: Array, right: Array, out: Array) -> Array:
    """Return the products of a node's left rows in one table with its right rows in another."""
    a = node[0]
    m = node[1]
    b = node[2]
    n = node[3]
    if b == 0:
        return left[a : a + m]
    for i in range(m):
        for j in range(n):
            for s in range(_TILE):
                out[i * n + j, s] = left[a + i, s] * right[b + j, s]
    return out[: m * n]


@inner
def _forward(
    x: Array, basis: Array, foreign: Array, nodes: Array, cores: Array, start: int, count: int, table: Array,
    scratch: Array,
) -> None:  # fmt: skip
    _clear(table)
    others = 1 + basis.shape[1]
    for s in range(count):
        table[0, s] = 1.0
        for h in range(basis.shape[1]):
            table[1 + h, s] = basis[start + s, h]
        for i in range(len(foreign)):
            table[others + i, s] = x[start + s, foreign[i]]
        for i in range(x.shape[1]):
            table[others + len(foreign) + i, s] = x[start + s, i]
    for k in range(len(nodes)):
        node = nodes[k]
        products = _products(node, table, table, scratch)
        gemm(_core(node, cores), False, products, False, 1.0, table[node[4] : node[4] + node[5]])


@inner
def _backward(nodes: Array, cores: Array, table: Array, to_legs: bool, cotangents: Array, scratch: Array) -> None:
    """Propagate the derivatives by the outputs back to every node. `cotangents` must start as zero elsewhere."""
    for k in range(len(nodes) - 1, -1, -1):
        node = nodes[k]
        a = node[0]
        m = node[1]
        b = node[2]
        n = node[3]
        own = cotangents[node[4] : node[4] + node[5]]
        if b:
            gemm(_core(node, cores), True, own, False, 0.0, scratch[: m * n])
            for i in range(m):
                for j in range(n):
                    for s in range(_TILE):
                        cotangents[a + i, s] += scratch[i * n + j, s] * table[b + j, s]
                    for s in range(_TILE):
                        cotangents[b + j, s] += scratch[i * n + j, s] * table[a + i, s]
        elif to_legs:
            gemm(_core(node, cores), True, own, False, 1.0, cotangents[a : a + m])


@kernel
def contract(
    share: Share, x: Array, basis: Array, foreign: Array, nodes: Array, cores: Array, change: Array, out: Array
) -> None:
    """out[s] = the tensors' value, or if `change` is not empty, its derivative along that change of the cores."""
    for block in range(*share):
        table = _table(nodes)
        tangent = _table(nodes)
        scratch = _scratch(nodes)
        result = tangent if len(change) else table
        for start in range(block * BLOCK, min((block + 1) * BLOCK, len(x)), _TILE):
            count = min(_TILE, len(x) - start)
            _forward(x, basis, foreign, nodes, cores, start, count, table, scratch)
            if len(change):
                _clear(tangent)
                for k in range(len(nodes)):
                    node = nodes[k]
                    a = node[0]
                    m = node[1]
                    b = node[2]
                    n = node[3]
                    own = tangent[node[4] : node[4] + node[5]]
                    gemm(_core(node, change), False, _products(node, table, table, scratch), False, 1.0, own)
                    if b:
                        for i in range(m):
                            for j in range(n):
                                for s in range(_TILE):
                                    scratch[i * n + j, s] = (
                                        tangent[a + i, s] * table[b + j, s] + table[a + i, s] * tangent[b + j, s]
                                    )
                        gemm(_core(node, cores), False, scratch[: m * n], False, 1.0, own)
            for s in range(count):
                for o in range(out.shape[1]):
                    out[start + s, o] = result[nodes[-1, 4] + o, s]


@kernel
def jacobian(share: Share, x: Array, basis: Array, foreign: Array, nodes: Array, cores: Array, out: Array) -> None:
    """out[s, o, i] = the derivative of `contract`'s out[s, o] by x[s, i]."""
    for block in range(*share):
        table = _table(nodes)
        cotangents = _table(nodes)
        scratch = _scratch(nodes)
        others = 1 + basis.shape[1]
        for start in range(block * BLOCK, min((block + 1) * BLOCK, len(x)), _TILE):
            count = min(_TILE, len(x) - start)
            _forward(x, basis, foreign, nodes, cores, start, count, table, scratch)
            for o in range(out.shape[1]):
                _clear(cotangents)
                for s in range(count):
                    cotangents[nodes[-1, 4] + o, s] = 1.0
                _backward(nodes, cores, table, np.bool_(True), cotangents, scratch)
                for s in range(count):
                    for i in range(x.shape[1]):
                        out[start + s, o, i] = cotangents[others + len(foreign) + i, s]
                    for i in range(len(foreign)):
                        out[start + s, o, foreign[i]] += cotangents[others + i, s]


@kernel
def adjoint(
    share: Share, x: Array, basis: Array, foreign: Array, nodes: Array, cores: Array, cotangent: Array, out: Array
) -> None:
    """out[lane] += the derivative by the cores of the sum of cotangent[s, o] times `contract`'s out[s, o]."""
    for lane in range(*share):
        table = _table(nodes)
        cotangents = _table(nodes)
        scratch = _scratch(nodes)
        stop = len(x) * (lane + 1) // len(out)
        for start in range(len(x) * lane // len(out), stop, _TILE):
            count = min(_TILE, stop - start)
            _forward(x, basis, foreign, nodes, cores, start, count, table, scratch)
            _clear(cotangents)
            for s in range(count):
                for o in range(cotangent.shape[1]):
                    cotangents[nodes[-1, 4] + o, s] = cotangent[start + s, o]
            _backward(nodes, cores, table, np.bool_(False), cotangents, scratch)
            for k in range(len(nodes)):
                node = nodes[k]
                products = _products(node, table, table, scratch)
                gemm(cotangents[node[4] : node[4] + node[5]], False, products, True, 1.0, _core(node, out[lane]))


@kernel
def gram(
    share: Share, x: Array, basis: Array, foreign: Array, nodes: Array, cores: Array, mix: Array, out: Array
) -> None:
    """Add the lower triangles of the cores' normal matrices to out[lane], end to end.

    With u from `contract`, equation (s, o) is mix[s, o, :-1] @ u[s] + mix[s, o, -1] * u[s + 1, o].
    """
    for lane in range(*share):
        table = _table(nodes)
        now = _table(nodes)
        after = _table(nodes)
        scratch = _scratch(nodes)
        largest = 1
        for k in range(len(nodes)):
            largest = max(largest, nodes[k, 1] * nodes[k, 3] * nodes[k, 5])
        rows = np.zeros((largest, _TILE))
        outputs = nodes[-1, 5]
        stop = len(x) * (lane + 1) // len(out)
        for start in range(len(x) * lane // len(out), stop, _TILE - 1):  # tiles overlap, so that no pair is split
            count = min(_TILE - 1, stop - start)
            loaded = min(_TILE, len(x) - start)
            _forward(x, basis, foreign, nodes, cores, start, loaded, table, scratch)
            for o in range(outputs):
                _clear(now)
                _clear(after)
                for s in range(count):
                    for p in range(outputs):
                        now[nodes[-1, 4] + p, s] = mix[start + s, o, p]
                    after[nodes[-1, 4] + o, s + 1] = mix[start + s, o, outputs]
                _backward(nodes, cores, table, np.bool_(False), now, scratch)
                _backward(nodes, cores, table, np.bool_(False), after, scratch)
                place = 0
                for k in range(len(nodes)):
                    products = _products(nodes[k], table, table, scratch)
                    own = nodes[k, 4]
                    width = len(products)
                    size = nodes[k, 5] * width
                    for i in range(nodes[k, 5]):
                        for j in range(width):
                            for s in range(_TILE - 1):
                                rows[i * width + j, s] = (
                                    now[own + i, s] * products[j, s] + after[own + i, s + 1] * products[j, s + 1]
                                )
                    syrk(rows[:size], out[lane][place : place + size * size].reshape(size, size))
                    place += size * size
