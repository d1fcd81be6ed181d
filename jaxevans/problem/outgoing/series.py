"""The solutions of ζ^rank ζ dZ/dζ = (c₀ + c₁ζ + c₂ζ² + ...) Z that belong to an invariant subspace of c₀, at ζ = 1.

The end is at ζ = 0. It is a regular singular point for rank 0, and an irregular one for rank 1. Each function takes the
(terms, n, n) coefficients c, an (n, m) `basis` of the subspace, and the (m, m) `exponents` E with c₀ basis = basis E.
Both find the solutions however much the others dominate them along the real axis, and give NaN if they fail.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jaxevans.arrays import AnyArray, Array, Scalar
from jaxevans.linalg.series import powers
from jaxevans.problem.outgoing.riccati import applied, inverse_slope, reciprocal, size

CONVERGED = 1e-12  # what a series or an iteration may leave, relative to its result

# The path starts where the other solutions are smaller by exp(-_DEPTH), which is below rounding.
_DEPTH = 40.0
# With 8 stages, a step is exact to rounding if it spans a few factors e of growth, or a third of the distance from the
# singular points. The path's length is about 60 of the first, and 8 of the second where the rates are small.
STEPS, _STAGES, _ITERATIONS = 48, 8, 20
_STEPS_PER_LOG = 8  # the growth, in factors e, that is as costly as one factor e in the distance


def _product(a: Array, b: Array) -> Array:
    """`a @ b` for stacks of small matrices, in a form that XLA fuses with its neighbours."""
    return (a[..., None] * b[..., None, :, :]).sum(axis=-2)


def frobenius(c: Array, basis: Array, exponents: Array, poles: AnyArray) -> Array:
    """The (terms, n, m) coefficients W of the solutions (W₀ + W₁ζ + ...) ζ^E, for rank 0.

    They obey (c₀ - j) Wⱼ - Wⱼ E = -(c₁ Wⱼ₋₁ + ... + cⱼ W₀). So Wⱼ has a pole where another exponent exceeds one of E by
    j. For n = 2, the whole series is multiplied by the factor that cancels it, for each j at which `poles` is set. For
    larger n such factors could vanish more often than the series has poles, and so make false eigenvalues.
    """
    n, m = basis.shape

    def term(latest: Array, step: tuple[Array, AnyArray]) -> tuple[Array, None]:
        """`latest` lists the terms so far, from the last one backwards."""
        j, has_pole = step
        forcing = -_product(c[1:], latest[:-1]).sum(axis=0)
        if n == 2:
            shifted = c[0] - (exponents[0, 0] + j) * jnp.eye(2)
            factor = 1 - (jnp.trace(c[0]) - 2 * exponents[0, 0]) / j  # the determinant of `shifted`, over j²
            new = _product(jnp.trace(shifted) * jnp.eye(2) - shifted, forcing) / j**2
            latest, new = latest * jnp.where(has_pole, factor, 1), new * jnp.where(has_pole, 1, reciprocal(factor))
        else:
            operator = jnp.kron(c[0] - j * jnp.eye(n), jnp.eye(m)) - jnp.kron(jnp.eye(n), exponents.T)
            new = jnp.linalg.solve(operator, forcing.ravel()).reshape(n, m)
        return jnp.concatenate([new[None], latest[:-1]]), None

    first = jnp.zeros((len(c), n, m), complex).at[0].set(basis)
    terms = jax.lax.scan(term, first, (jnp.arange(1.0, len(c)), poles[1:] > 0))[0]
    # Every other term may be zero, so several are looked at.
    return terms[::-1] * jnp.where(size(terms[:4]) <= CONVERGED * size(terms), 1, np.nan)


def _path(start: Array, gap: Array, steps: Scalar) -> Array:
    """Nodes on the spiral from w = `start` to 1. Only the first `steps` of its steps have a length."""
    turn, along = jax.lax.stop_gradient(start), np.linspace(0, 1, 64)
    cost = jnp.cumsum(_STEPS_PER_LOG + abs(jax.lax.stop_gradient(gap)) * jnp.exp(turn.real * (1 - along)))
    wanted = jnp.minimum(np.arange(STEPS + 1) / steps, 1)
    # Each node is where the cumulative cost reaches its share, by linear interpolation.
    cost = (cost - cost[0]) / (cost[-1] - cost[0])
    parts = jnp.clip((wanted[:, None] - cost[None, :-1]) / jnp.diff(cost)[None], 0, 1).mean(axis=1)
    return jnp.exp(start * (1 - parts))


def _asymptotic(c: Array, basis: Array, zeta: Array, weight: Scalar) -> Array:
    """At a small ζ, the solutions for rank 1 that tend to `basis` once their mean rate is taken out, if c₁ = 0.

    The last m rows of the basis are the identity. With Z = W Φ, where those rows of W stay so, and ζ² Φ' = E Φ, the
    series of W and E follow term by term from ζ² W' + W E = c W. Only the determinant of Φ matters to D, so Φ is taken
    as a multiple of the identity. `weight` is 1, or 0 to leave the basis as it is.
    """
    m, count, step = basis.shape[1], len(c), zeta * weight
    c = c * powers(step[None], count)[..., None]  # so that the terms are those at ζ, and cannot overflow
    inverse = inverse_slope(jnp.roll(c[0], (m, m), (0, 1)), basis[:-m])

    def term(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        """`w` lists the terms of W so far, from the last one backwards. `e` lists those of E from the first."""
        w, e = state
        forcing = _product(c[1:], w[:-1]).sum(axis=0) - _product(w[:-1], e[1:]).sum(axis=0) - (j - 1) * step * w[0]
        upper = -applied(inverse, forcing[:-m] - _product(basis[:-m], forcing[-m:]))
        new = _product(c[0, -m:, :-m], upper) + forcing[-m:]
        e = jnp.where(np.arange(count)[:, None, None] == j, new[None], e)
        return (jnp.concatenate([jnp.pad(upper, ((0, m), (0, 0)))[None], w[:-1]]), e), None

    first = jnp.pad(basis[None], ((0, count - 1), (0, 0), (0, 0))), jnp.zeros((count, m, m), complex)
    w, e = jax.lax.scan(term, first, jnp.arange(1.0, count))[0]
    volume = (jnp.trace(e[2:], axis1=1, axis2=2) / np.arange(1, count - 1)).sum() * reciprocal(zeta)
    return w.sum(axis=0) * jnp.exp(volume / m)


def recessive(
    c: Array, basis: Array, exponents: Array, gap: Array, direction: Scalar, steps: Scalar, normalized: Scalar | None
) -> Array:
    """The (n, m) solutions for rank 1, from an integration inwards along a path in complex w = 1/ζ.

    Far out, solutions go as exp(-c₀w), and the others outgrow these at the rate `gap`. So these are the smallest by far
    at w = 1 + depth/gap, wherever λ is, and from there the integration is stable. That point is holomorphic in λ, and
    so is the result. The path keeps outside the unit circle, and so clear of all singular points. Which way it goes
    round is decided by continuity from the anchor, where the gap has the given `direction`.

    Any start gives the same subspace. If `normalized` is 1, the start also gives it the scale that it has at infinity.
    """
    start = jnp.log((gap + _DEPTH) / direction) - jnp.log(gap / direction)
    nodes, (points, weights) = _path(start, gap, steps), legendre.leggauss(_STAGES)
    primitives = legendre.legint(np.linalg.inv(legendre.legvander(points, _STAGES - 1)), lbnd=-1)
    integrals = legendre.legvander(points, _STAGES) @ primitives
    halves = jnp.diff(nodes)[:, None] / 2
    zeta = reciprocal(nodes[:-1, None] + halves * (1 + points[None]))
    if normalized is not None:
        basis = _asymptotic(c, basis, zeta=jnp.exp(-start), weight=normalized)
    # Without the mean rate of these solutions, they vary slowly.
    c = c.at[0].add(-jnp.trace(exponents) / len(exponents) * jnp.eye(len(basis)))
    a = jax.lax.scan(
        lambda a, term: (a * zeta[..., None, None] + term[None, None], None),
        jnp.zeros((*zeta.shape, *c.shape[1:]), complex),
        c[::-1],
    )[0]

    def step(z: Array, a: Array) -> tuple[Array, Array]:
        """Gauss collocation, solved by iteration."""

        def iterate(_: int, slopes: tuple[Array, Array]) -> tuple[Array, Array]:
            stages = z[None] + (integrals[..., None, None] * slopes[0][None]).sum(axis=1)
            return _product(a, stages), slopes[0]

        slopes, before = jax.lax.fori_loop(0, _ITERATIONS, iterate, (_product(a, z[None]),) * 2)
        return z + (weights[:, None, None] * slopes).sum(axis=0), size(slopes - before) <= CONVERGED * size(z)

    z, converged = jax.lax.scan(step, basis, -a * halves[..., None, None])
    return z * jnp.where(converged.all() & (start.real > np.log(0.75)), 1, np.nan)


def path_length(gap: Array) -> Array:
    """The start of that path, less its end."""
    return _DEPTH * reciprocal(gap)
