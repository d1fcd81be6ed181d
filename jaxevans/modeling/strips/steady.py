"""The discrete equations of a front, `DΔU + c U_x + drift U_y + f(U) = 0`, and the linear solve of Newton's method.

Galerkin's method, on spectral elements along x and harmonics across. U is the end state where the wave is heading, and
U_x = 0 behind. Like any separated conditions on a long interval, these confine each tail to its fastest-decaying modes.
The kernels take samples of f, so they are compiled once for all reactions.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, HostArray
from jaxevans.compiling import jit
from jaxevans.modeling.strips import elements
from jaxevans.modeling.strips.bases import namespace
from jaxevans.modeling.strips.elements import DEGREE


@dataclasses.dataclass(frozen=True)
class Harmonics:
    """Orthonormal cosines of period 1, and unless `even` the sines too, in order of frequency."""

    highest: int
    even: bool

    @property
    def orders(self) -> HostArray:
        return np.arange(self.highest + 1) if self.even else (np.arange(2 * self.highest + 1) + 1) // 2

    @property
    def _sines(self) -> HostArray:
        return np.diff(self.orders, prepend=-1) == 0

    def values(self, t: AnyArray) -> AnyArray:
        """(points, harmonics) at the (points,) t."""
        angles = 2 * np.pi * t[:, None] * self.orders[None, :] - np.pi / 2 * self._sines[None, :]
        return np.where(self.orders > 0, np.sqrt(2), 1)[None, :] * namespace(t).cos(angles)

    @property
    def nodes(self) -> HostArray:
        """Points of equal weight that project a cubic without aliasing."""
        points = 2 * len(self.orders)
        return (np.arange(points) + 0.5) / (2 * points if self.even else points)

    @property
    def slope(self) -> HostArray:
        """The matrix of d/dt, where there are sines."""
        upper = np.diag((2 * np.pi * self.orders * self._sines)[1:], 1)
        return upper - upper.T


@dataclasses.dataclass(frozen=True)
class Layout:
    """What is static in the discrete equations."""

    harmonics: Harmonics
    diffuses: tuple[bool, ...]
    lead: int  # the node at which the end state is imposed: -1 for a wave that moves to the right, else 0
    # With a fixed speed, the direction in which the state ahead is unstable. The tail's height in it is then unknown.
    invaded: tuple[float, ...] | None

    @property
    def weights(self) -> HostArray:
        """(DEGREE + 1, m). A component that does not diffuse has no equation at an element's upwind end."""
        weights = np.outer(elements.WEIGHTS, np.ones(len(self.diffuses)))
        weights[self.lead] *= self.diffuses
        return weights


class Front(NamedTuple):
    edges: AnyArray
    values: AnyArray  # (nodes, harmonics, m), in units of each component's amplitude
    free: AnyArray  # the speed or the tail's height, and unless the front is even, its drift along y


class Found(NamedTuple):
    """A front, with the discretization that it belongs to."""

    layout: Layout
    front: Front
    wrinkles: int  # how many periods the width holds


class Step(NamedTuple):
    """The changes of a front's `values` and `free` that Newton's method proposes."""

    values: AnyArray
    free: AnyArray
    states: AnyArray  # (2, m): the end states at which the front should arrive


class Terms(NamedTuple):
    """The reaction–diffusion system at a front."""

    source: AnyArray  # (nodes, points across, m)
    jacobian: AnyArray  # (nodes, points across, m, m)
    diffusivities: AnyArray
    states: AnyArray  # (2, m)
    period: AnyArray
    speed: AnyArray


def _spread(front: Front) -> Array:
    return jnp.diff(front.edges)[:, None, None, None] / 2


def _damping(layout: Layout, terms: Terms) -> Array:
    return jnp.outer((2 * np.pi * layout.harmonics.orders / terms.period) ** 2, jnp.asarray(terms.diffusivities))


def _motions(layout: Layout, front: Front, terms: Terms) -> list[AnyArray]:
    """U_x, and unless the front is even U_y, on each element."""
    u = elements.split(front.values)
    motions = [elements.applied(elements.SLOPE, u) / _spread(front)]
    if not layout.harmonics.even:
        motions.append(jnp.einsum("ij,eqja->eqia", layout.harmonics.slope, u) / terms.period)
    return motions


def _weak(layout: Layout, front: Front, parts: AnyArray) -> Array:
    return elements.assembled(_spread(front) * layout.weights[None, :, None] * jnp.asarray(parts))


def _mean(layout: Layout, vector: AnyArray | tuple[float, ...]) -> Array:
    return jnp.outer(layout.harmonics.orders == 0, jnp.asarray(vector))


def residual(layout: Layout, front: Front, terms: Terms) -> Array:
    u, table = elements.split(front.values), layout.harmonics.values(layout.harmonics.nodes)
    source = elements.split(jnp.einsum("yi,nya->nia", table / len(table), terms.source))
    local = source - _damping(layout, terms)[None, None] * u
    local += sum(rate * motion for rate, motion in zip((terms.speed, *front.free[1:]), _motions(layout, front, terms)))
    diffusion = terms.diffusivities[None, None, None] * elements.applied(elements.STIFFNESS, u) / _spread(front)
    ahead = terms.states[layout.lead] + (0 if layout.invaded is None else front.free[0] * np.array(layout.invaded))
    rows = _weak(layout, front, local) - elements.assembled(diffusion)
    return rows.at[layout.lead].set(front.values[layout.lead] - _mean(layout, ahead))


def element_matrices(
    weights: HostArray, half: AnyArray, local: AnyArray, diffusivities: AnyArray, speed: AnyArray
) -> AnyArray:
    """The weak form of `D ∂² + speed ∂ + local` on each element, as (elements, DEGREE + 1, b, DEGREE + 1, b).

    `weights` is (DEGREE + 1, b), `half` (elements,) half their lengths, and `local` (elements, DEGREE + 1, b, b).
    """
    half = half[:, None, None, None]
    along = speed * (weights[:, :, None] * elements.SLOPE[:, None, :])[None]
    along = along - elements.STIFFNESS[None, :, None, :] * diffusivities[None, None, :, None] / half
    across = half * weights[None, :, :, None] * local
    same_node, same_unknown = np.eye(DEGREE + 1)[None, :, None, :, None], np.eye(weights.shape[1])[None, None, :, None]
    return along[..., None] * same_unknown + across[:, :, :, None, :] * same_node


def _row_scales(matrix: Array) -> Array:
    """Factors that make the choice of pivots independent of the units."""
    return 1 / jax.lax.stop_gradient(abs(matrix).max(axis=-1, keepdims=True))


def _inverse(matrix: Array) -> Array:
    return jnp.linalg.inv(_row_scales(matrix) * matrix) * _row_scales(matrix).T


def _bordered_solve(matrices: AnyArray, lead: int, columns: Array, rows: Array, right: Array) -> tuple[Array, Array]:
    """Solves `M z + columns s = right` and `rows z = 0`, where the row of M at the node `lead` is the identity's.

    The elements' inner nodes are eliminated. What remains is solved with its borders, since M alone is singular.
    `columns` and `rows` are (nodes, b, borders), and `right` is (nodes, b).
    """
    count, _, b = matrices.shape[:3]
    borders, size = columns.shape[2], (count + 1) * b
    matrices = matrices.reshape(count, (DEGREE + 1) * b, -1)
    inner, outer = slice(b, DEGREE * b), np.r_[:b, DEGREE * b : (DEGREE + 1) * b]

    def parts(a: Array) -> tuple[AnyArray, Array]:
        return elements.split(a)[:, 1:-1].reshape(count, (DEGREE - 1) * b, -1), a[::DEGREE].reshape(size, -1)

    (inner_columns, columns), (inner_rows, rows), (inner_right, right) = map(parts, (columns, rows, right))
    # Inverses keep LAPACK's calls in one chain. Two batches of solves side by side can deadlock on XLA's threads.
    inverses = jax.lax.map(_inverse, jnp.asarray(matrices[:, inner, inner]))
    response = inverses @ jnp.concatenate([matrices[:, inner][:, :, outer], inner_columns], axis=2)
    feedback = jnp.concatenate([matrices[:, outer, inner], inner_rows.mT], axis=1)
    condensed = jnp.pad(matrices[:, outer][:, :, outer], ((0, 0), (0, borders), (0, borders))) - feedback @ response

    places = np.hstack(
        [b * np.arange(count)[:, None] + np.arange(2 * b), np.tile(size + np.arange(borders), (count, 1))]
    )
    imposed = np.r_[np.repeat(np.arange(count + 1) == lead % (count + 1), b), np.zeros(borders, bool)][:, None]
    whole = jnp.zeros((size + borders,) * 2).at[places[:, :, None], places[:, None, :]].add(condensed)
    whole = jnp.where(imposed, np.eye(size + borders), whole).at[:size, size:].add(columns).at[size:, :size].add(rows.T)

    particular = inverses @ inner_right
    passed_on = jnp.zeros((size + borders, 1)).at[places].add(feedback @ particular)
    right = jnp.pad(right, ((0, borders), (0, 0))) - jnp.where(imposed, 0, passed_on)
    z = jnp.linalg.solve(_row_scales(whole) * whole, _row_scales(whole) * right)
    inside = (particular - response @ z[places]).reshape(count, DEGREE - 1, b)
    ends = z[:size].reshape(count + 1, 1, b)
    return jnp.concatenate([jnp.concatenate([ends[:-1], inside], axis=1).reshape(-1, b), ends[-1]]), z[size:, 0]


def correction(
    layout: Layout, front: Front, terms: Terms, defect: Array, shift: AnyArray | float, pinned: Front
) -> tuple[Array, Array]:
    """The changes of `values` and `free` that cancel `defect` to first order, and are no translation of `pinned`.

    With a (harmonics, 1) `shift`, it is an implicit time step of length 1 / shift for each harmonic.
    """
    table, shape = layout.harmonics.values(layout.harmonics.nodes), front.values.shape
    count, b = shape[1], shape[1] * shape[2]
    products = table[:, :, None] * table[:, None, :] / len(table)
    local = jnp.einsum("yij,nyab->niajb", products, terms.jacobian).reshape(-1, b, b)
    constant = -jnp.diag((_damping(layout, terms) + shift).ravel())
    if not layout.harmonics.even:
        constant += front.free[1] / terms.period * np.kron(layout.harmonics.slope, np.eye(shape[2]))
    weights, d = np.tile(layout.weights, count), jnp.tile(terms.diffusivities, count)
    matrices = element_matrices(
        weights, jnp.diff(front.edges) / 2, elements.split(local + constant[None]), d, terms.speed
    )

    def borders(front: Front) -> Array:
        return jnp.stack([_weak(layout, front, motion) for motion in _motions(layout, front, terms)], axis=-1)

    columns = borders(front).at[layout.lead].set(0)
    if layout.invaded is not None:
        columns = columns.at[..., 0].set(0).at[layout.lead, ..., 0].set(-_mean(layout, layout.invaded))
    flat = (len(local), b, -1)
    change, freed = _bordered_solve(
        matrices, layout.lead, columns.reshape(flat), borders(pinned).reshape(flat), -defect.reshape(flat)
    )
    return change.reshape(shape), freed


@functools.partial(jit, static_argnums=0)
def newton_step(layout: Layout, front: Front, terms: Terms, shift: AnyArray | float) -> tuple[Array, Array]:
    return correction(layout, front, terms, residual(layout, front, terms), shift, front)


def amplitudes(harmonics: Harmonics, values: AnyArray) -> AnyArray:
    """The greatest size of the mean, of the first harmonic, and so on."""
    sizes = namespace(values).abs(values).max(axis=(0, 2))
    return (sizes[None, :] * (harmonics.orders == np.arange(harmonics.highest + 1)[:, None])).max(axis=1)
