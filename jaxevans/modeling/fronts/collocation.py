"""The discrete equations of a travelling wave, by Gauss collocation, and the linear solve of Newton's method.

SciPy's `solve_bvp` cannot be traced, and is of fourth order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevans.modeling.fronts import mesh
from jaxevans.modeling.fronts.equations import Equations, Params


class Wave(NamedTuple):
    edges: Array  # (elements + 1,)
    values: Array  # Y at the mesh's nodes
    speed: Array


class FarField(NamedTuple):
    rows: Array  # (2, n, n): the end conditions are the sum over both ends of rows @ (Y - its limit)
    decay: Array  # (2,): the slowest rate at which each tail may die out
    separated: Array  # whether the modes that the tails may hold decay faster than all the others


def far_field(equations: Equations, speed: Array, p: Params) -> FarField:
    """Confines each tail to its fastest-decaying modes, as many as decay when λ is large.

    Splitting by order rather than by sign keeps the system square when an end state is one of a line of equilibria,
    and selects the steep front into an unstable state. A fixed speed frees one more mode in the state invaded.
    """
    n, order = equations.n, np.arange(equations.n)
    kept = jnp.stack([equations.growing(speed), n - equations.growing(speed)])
    if equations.fixed_speed:
        kept += jnp.stack([speed < 0, speed >= 0]).astype(int)

    def one_end(inwards: Array, kept: Array) -> tuple[Array, Array, Array]:
        rates = jnp.linalg.eigvals(inwards)
        rates = rates[jnp.argsort(-rates.real)]
        size = abs(rates).max()

        # The product of A - μ over the kept rates annihilates their modes, even where eigenvectors coincide.
        def multiply(i: Array, product: Array) -> Array:
            return jnp.where(i < kept, product @ (inwards - rates[i] * np.eye(n)) / size, product)

        rows = jnp.linalg.svd(jax.lax.fori_loop(0, n, multiply, jnp.eye(n, dtype=complex)).real)[2]
        slowest = jnp.where((order < kept) & (rates.real > 1e-10 * size), rates.real, size).min()
        gap = rates.real[kept - 1] - jnp.append(rates.real, -jnp.inf)[kept]
        return jnp.where((order < n - kept)[:, None], rows, 0.0), slowest, gap > 1e-7 * abs(rates[kept - 1])

    inwards = equations.far_matrices(speed, p) * np.array([1.0, -1.0])[:, None, None]
    rows, decay, separated = jax.vmap(one_end)(jnp.nan_to_num(inwards), kept)
    # The right end's rows fill from the bottom. With a fixed speed, one row between the two ends stays empty.
    return FarField(jnp.stack([rows[0], rows[1, ::-1]]), decay, separated.all())


def _centroid(equations: Equations, edges: Array, values: Array) -> Array:
    """The centre of |u′|². Holding it at 0 pins fronts and pulses alike, whatever the path that led to them."""
    half = jnp.diff(edges)[:, None] / 2
    slopes = mesh.apply(mesh.SLOPE_AT_GAUSS, mesh.split(values[:, : equations.m])[1])
    weights = (slopes**2).sum(axis=2) * mesh.WEIGHTS[None, :] / half
    return (weights * (edges[:-1, None] + half * (mesh.GAUSS[None, :] + 1))).sum() / weights.sum()


def _at_gauss(values: Array) -> Array:
    first, change = mesh.split(values)
    return first + mesh.apply(mesh.AT_GAUSS, change)


def _spare_row(rows: Array) -> Array:
    return (rows == 0).all(axis=(0, 2)).astype(float)


def residual(equations: Equations, wave: Wave, rows: Array, p: Params) -> tuple[Array, Array]:
    """The collocation equations (elements, DEGREE, n), and the n + 1 conditions on the ends and the position."""
    field = jnp.vectorize(lambda y: equations.slope(y, wave.speed, p), signature="(n)->(n)")(_at_gauss(wave.values))
    slopes = mesh.apply(mesh.SLOPE_AT_GAUSS, mesh.split(wave.values)[1])
    ends = jnp.einsum("sij,sj->i", rows, jnp.stack([wave.values[0], wave.values[-1]]) - equations.rest(p))
    if equations.fixed_speed:
        ends += _spare_row(rows) * (wave.speed - p["speed"])
    inside = slopes - jnp.diff(wave.edges)[:, None, None] / 2 * field
    return inside, jnp.append(ends, _centroid(equations, wave.edges, wave.values))


def _solve_chain(steps: Array, loads: Array, ends: Array, target: Array) -> Array:
    """The z with `z[j + 1] = steps[j] @ z[j] + loads[j]` and `ends[0] @ z[0] + ends[1] @ z[-1] = target`.

    Gaussian elimination along the band. A dense LAPACK solve is threaded, and thirty times slower on a busy machine.
    """
    n = len(target)

    def eliminate(carried: Array, step: Array) -> tuple[Array, Any]:
        # The columns multiply z[j], z[j + 1] and z[-1].
        block = jnp.block([[carried[:, :n], jnp.zeros((n, n)), carried[:, n:]], [-step, jnp.eye(n, 2 * n)]])
        norms = jax.lax.stop_gradient(abs(block).max(axis=1, keepdims=True))
        order = jax.lax.linalg.lu(jax.lax.stop_gradient(block[:, :n] / norms))[2]
        others = (np.arange(2 * n)[:, None] == order[None, n:]).astype(float)
        combination = jnp.linalg.inv(jnp.hstack([block[:, :n] / norms, others])) / norms.T
        reduced = combination @ block[:, n:]
        return reduced[n:], (combination, reduced[:n])

    def forwards(carried: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        combined = step[0] @ jnp.concatenate([carried, step[1]])
        return combined[n:], combined[:n]

    def backwards(following: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        z = step[1] - step[0] @ jnp.concatenate([following, last])
        return z, z

    closing, (combinations, couplings) = jax.lax.scan(eliminate, jnp.hstack([ends[0], ends[1]]), steps)
    remainder, partial = jax.lax.scan(forwards, target, (combinations, loads))
    last = jnp.linalg.solve(closing[:, :n] + closing[:, n:], remainder)
    return jnp.concatenate([jax.lax.scan(backwards, last, (couplings, partial), reverse=True)[1], last[None]])


def correction(
    equations: Equations, wave: Wave, rows: Array, p: Params, defect: tuple[Array, Array], shift: Array | float = 0.0
) -> tuple[Array, Array]:
    """The changes of the values and the speed that cancel `defect` to first order. Linear in `defect`.

    With `shift`, this is an implicit Euler step of length 1/shift of the time-dependent problem.
    """
    n, count, size = equations.n, len(wave.edges) - 1, mesh.DEGREE * equations.n
    half = jnp.diff(wave.edges) / 2

    def linearized(y: Array) -> tuple[Array, Array]:
        def slope(z: Array, speed: Array) -> Array:
            return equations.slope(z, speed, p, shift * (y - z)[: equations.m])

        return jax.jacfwd(slope, (0, 1))(y, wave.speed)

    by_value, by_speed = jax.vmap(jax.vmap(linearized))(_at_gauss(wave.values))
    scaled = (half[:, None, None, None] * by_value)[:, :, :, None, :] * mesh.AT_GAUSS[None, :, None, :, None]
    blocks = np.kron(mesh.SLOPE_AT_GAUSS, np.eye(n))[None] - scaled.reshape(count, size, size + n)
    columns = jnp.concatenate([-blocks[:, :, :n], half[:, None, None] * by_speed.reshape(count, size, 1)], axis=2)

    # Each element's values follow from its first value and the speed, which leaves a small system for those.
    factors = jax.scipy.linalg.lu_factor(blocks[:, :, n:])
    response = jax.scipy.linalg.lu_solve(factors, columns)
    forced = jax.scipy.linalg.lu_solve(factors, -defect[0].reshape(count, size, 1))[:, :, 0]

    gradient = jax.grad(_centroid, 2)(equations, wave.edges, wave.values)
    first_pin, pin = gradient[0], gradient[1:].reshape(count, size)
    pinned = jnp.einsum("ks,ksj->kj", pin, response)

    # The speed and the running sum of the centroid's change join the state, so that only neighbours are coupled.
    steps = jnp.concatenate([response[:, -n:], jnp.tile(np.eye(1, n + 1, n)[None], (count, 1, 1)), pinned[:, None]], 1)
    steps = jnp.concatenate([steps, jnp.tile(np.eye(n + 2)[None, :, -1:], (count, 1, 1))], axis=2)
    loads = jnp.concatenate([forced[:, -n:], jnp.zeros((count, 1)), (pin * forced).sum(axis=1, keepdims=True)], axis=1)
    ends = jnp.pad(rows, ((0, 0), (0, 2), (0, 2))).at[0, n + 1, :n].set(-first_pin)
    ends += np.array([np.diag(np.eye(n + 2)[-1]), np.diag(np.eye(n + 1)[-1], 1)])  # where the sum starts and ends
    if equations.fixed_speed:
        ends = ends.at[0, :n, n].set(_spare_row(rows))
    solution = _solve_chain(steps, loads, ends, jnp.append(-defect[1], 0.0))

    at_edges, speed = solution[:, :n], solution[0, n]
    inside = forced + jnp.einsum("ksj,kj->ks", response[:, :, :n], at_edges[:-1]) + response[:, :, n] * speed
    return jnp.concatenate([at_edges[:1], inside.reshape(-1, n)]), speed
