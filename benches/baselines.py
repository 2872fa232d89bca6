"""The kernels and the fit again, as well as plain NumPy, SciPy and JAX allow."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from suite.workloads import Kernels

from foliations._algebra.monomials import Monomials
from foliations._methods.foliation.fit import Fit
from foliations._methods.foliation.foliation import Foliation, Layout
from foliations._methods.foliation.losses import Samples
from foliations._methods.foliation.problem import Problem
from foliations._methods.foliation.sizes import ladder
from foliations._types import Array

TILES = (256, 1024, 4096)  # each baseline is timed with all, and its best counts


def features(monomials: Monomials, x: Array) -> Array:
    """Monomials by samples: one product each, in place."""
    variables = np.ascontiguousarray(x.T)
    out = np.empty((len(monomials), len(x)))
    out[0] = 1.0
    for j, (parent, variable) in enumerate(monomials.tree[1:].tolist(), 1):
        np.multiply(out[parent], variables[variable], out=out[j])
    return out


def _tiles(count: int, tile: int) -> Iterator[slice]:
    return (slice(first, first + tile) for first in range(0, count, tile))


def numpy_kernels(w: Kernels, tile: int) -> dict[str, Callable[[], Array]]:
    monomials = w.polynomial.monomials
    coefficients = w.polynomial.coefficients
    outputs, nodes, size = coefficients.shape

    def dirichlet() -> Array:
        # The numerator is the same for every node but for its sign, and the denominator is an outer product.
        half = np.pi * np.arange(nodes) / nodes
        out = np.empty((len(w.phase), nodes))
        table = np.stack([np.cos(half), -np.sin(half)]) * (-1.0) ** np.arange(nodes) * nodes
        for rows in _tiles(len(w.phase), tile):
            angle = w.phase[rows] / 2
            below = np.stack([np.sin(angle), np.cos(angle)], 1) @ table
            out[rows] = np.divide(np.sin(nodes * angle)[:, None], below, out=np.ones_like(below), where=below != 0)
        return out

    def evaluate() -> Array:
        out = np.empty((len(w.x), outputs))
        for rows in _tiles(len(w.x), tile):
            partial = coefficients.reshape(-1, size) @ features(monomials, w.x[rows])
            out[rows] = np.einsum("ohs,sh->so", partial.reshape(outputs, nodes, -1), w.values[rows])
        return out

    def adjoint() -> Array:
        total = np.zeros((size, outputs * nodes))
        for rows in _tiles(len(w.x), tile):
            spread = w.cotangent[rows, :, None] * w.values[rows, None]
            total += features(monomials, w.x[rows]) @ spread.reshape(len(spread), -1)
        return total.T.reshape(coefficients.shape)

    def gram() -> Array:
        total = np.zeros((len(w.columns), len(w.columns)))
        for rows in _tiles(len(w.x), tile):
            scaled = w.values[rows].T[w.columns[::size, 0]] * np.sqrt(w.weight[rows])
            block = (scaled[:, None] * features(monomials, w.x[rows])).reshape(len(total), -1)
            total += block @ block.T  # NumPy uses the symmetric product
        return total

    return {"dirichlet": dirichlet, "evaluate": evaluate, "adjoint": adjoint, "gram": gram}


def jax_kernels(w: Kernels, tile: int) -> dict[str, Callable[[], Array]]:
    """Compiled, in double precision, with the inputs already on the device and laid out in tiles."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    monomials = w.polynomial.monomials
    count = len(w.x)
    outputs, nodes, size = w.polynomial.coefficients.shape

    def tiled(array: Array) -> jax.Array:
        padded = np.pad(array.reshape(count, -1), ((0, -count % tile), (0, 0)))
        return jnp.asarray(padded.reshape(-1, tile, padded.shape[1]).transpose(0, 2, 1))

    def monomial_rows(x: jax.Array) -> jax.Array:
        levels = [jnp.ones((1, tile))]
        first = 0
        for degree in range(1, monomials.order + 1):
            parent, variable = monomials.tree[monomials.degree == degree].T
            levels.append(levels[-1][parent - first] * x[variable])
            first += len(levels[-2])
        return jnp.concatenate(levels)

    @jax.jit
    def dirichlet(phase: jax.Array) -> jax.Array:
        half = np.pi * np.arange(nodes) / nodes
        below = jnp.sin(phase / 2)[:, None] * np.cos(half) - jnp.cos(phase / 2)[:, None] * np.sin(half)
        top = jnp.sin(nodes * phase / 2)[:, None] * ((-1.0) ** np.arange(nodes) / nodes)
        return jnp.where(below == 0, 1.0, top / below)

    @jax.jit
    def evaluate(flat: jax.Array, *inputs: jax.Array) -> jax.Array:
        parts = jax.lax.map(
            lambda t: ((flat @ monomial_rows(t[0])).reshape(outputs, nodes, tile) * t[1]).sum(1).T, inputs
        )
        return parts.reshape(-1, outputs)[:count]

    @jax.jit
    def adjoint(*inputs: jax.Array) -> jax.Array:
        def add(total: jax.Array, t: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            return total + (t[2][:, None] * t[1]).reshape(-1, tile) @ monomial_rows(t[0]).T, None

        return jax.lax.scan(add, jnp.zeros((outputs * nodes, size)), inputs)[0].reshape(outputs, nodes, size)

    @jax.jit
    def gram(*inputs: jax.Array) -> jax.Array:
        def add(total: jax.Array, t: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            block = ((t[1][w.columns[::size, 0]] * jnp.sqrt(t[2]))[:, None] * monomial_rows(t[0])).reshape(-1, tile)
            return total + block @ block.T, None

        return jax.lax.scan(add, jnp.zeros((2 * size, 2 * size)), inputs)[0]

    x, values, cotangent, weight = map(tiled, (w.x, w.values, w.cotangent, w.weight))
    phase = jnp.asarray(w.phase)
    flat = jnp.asarray(w.polynomial.coefficients.reshape(-1, size))
    return {
        "dirichlet": lambda: dirichlet(phase).block_until_ready(),
        "evaluate": lambda: evaluate(flat, x, values).block_until_ready(),
        "adjoint": lambda: adjoint(x, values, cotangent).block_until_ready(),
        "gram": lambda: gram(x, values, weight).block_until_ready(),
    }


def dense_gauss_newton(problem: Problem, goal: Fit, target: float) -> Fit:
    """Fit (U, R) from the linear model until the loss of `goal` is down to `target`.

    It has the library's frame, loss and warm starts, and forms and factorises the whole normal matrix.
    """
    final = goal.foliation.layout
    foliation = problem.linear_fit(problem.modes).foliation
    samples = Samples(problem.batch, goal.loss, final.basis)
    for order in ladder(final.encoder.order):
        layout = problem.layout(problem.modes, final.basis, Monomials.dense(problem.dimension, order), order)
        foliation = foliation.grown(layout)
        for _ in range(30 if order == final.encoder.order else 2):
            step, value = _dense_step(foliation, layout, samples, goal, target)
            if value <= target:
                break
            foliation = foliation.moved(step)
    return replace(goal, foliation=foliation)


def _dense_step(
    foliation: Foliation, layout: Layout, samples: Samples, goal: Fit, target: float
) -> tuple[Array, float]:
    x = samples.batch.states
    values = samples.values
    rows = samples.rows
    count = len(layout.own)
    encoder, conjugate = (p.coefficients for p in foliation.polynomials)

    def apply(coefficients: Array, table: Array, basis: Array) -> Array:
        partial = coefficients.reshape(-1, len(table)) @ table
        return np.einsum("ohs,sh->so", partial.reshape(count, basis.shape[1], -1), basis)

    table = features(layout.encoder, x)
    u = apply(encoder, table, values)
    latent = features(layout.conjugate, u)
    image = apply(conjugate, latent, values)
    residual = image[rows] - u[rows + 1]
    emphasis = 1 + 1 / (goal.loss.epsilon**2 + samples.amplitude[rows] ** 2)
    square = emphasis * (residual**2).sum(1)
    importance = samples.importance[rows]
    value = float(importance @ (2 * square / (1 + np.sqrt(1 + square / goal.loss.scale**2))))
    if value <= target:
        return np.zeros(0), value
    root = np.sqrt(importance * emphasis / np.sqrt(1 + square / max(np.median(square), goal.loss.scale**2)))
    nudged = [apply(conjugate, features(layout.conjugate, u + 1e-7 * e), values) for e in np.eye(count)]
    slope = (np.stack(nudged, 2) - image[..., None]) / 1e-7
    size = foliation.unknowns.size
    free = len(layout.free)
    normal = np.zeros((size, size))
    gradient = np.zeros(size)
    table = table[layout.free].T
    for part in _tiles(len(rows), 2048):
        now = rows[part]
        weight = root[part, None]
        jacobian = np.zeros((len(now), count, *layout.shape))
        start = (weight * values[now])[:, :, None] * table[now, None]
        end = (weight * values[now + 1])[:, :, None] * table[now + 1, None]
        np.multiply(slope[now, :, :, None, None], start[:, None, None], out=jacobian[..., :free])
        for o in range(count):
            jacobian[:, o, o, :, :free] -= end
            jacobian[:, o, o, :, free:] = (weight * values[now])[:, :, None] * latent[1:, now].T[:, None]
        flat = jacobian.reshape(-1, size)
        normal += flat.T @ flat
        gradient += (weight * residual[part]).ravel() @ flat
    normal[np.diag_indices(size)] *= 1 + 1e-12
    return -cho_solve(cho_factor(normal, check_finite=False), gradient), value
