"""The resolvent on a mesh: its gain at one λ after another, its derivative, and its matrix on the states."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from jaxevans.arrays import AnyArray, Array, Scalar
from jaxevans.compiling import jit
from jaxevans.errors import ProblemError
from jaxevans.linalg.elimination import inverse
from jaxevans.shooting import forced
from jaxevans.spectrum.nonmodal.lanczos import generic, greatest
from jaxevans.spectrum.nonmodal.operator import Samples

# A response this far below the greatest is either rounding, or a mode too rough to matter.
_FAINTEST_RESPONSE = 1e-11

# From values at the stages, times the roots of their weights, to the two highest terms of their Legendre series.
_RULE = forced.stages()
_HIGHEST = np.linalg.qr(
    legendre.legvander(2 * _RULE.points - 1, len(_RULE.points) - 1) * _RULE.weights[:, None] ** 0.5
)[0][:, -2:].T


def _factors(samples: Samples, k: int, lam: Scalar, closure: Scalar, waves: AnyArray) -> forced.Factors:
    return forced.factored(samples.equations(k, lam, closure, waves))


def _response(samples: Samples, factors: forced.Factors, forcing: Array) -> Array:
    """The responses to (steps, stages, n, columns) forcings."""
    return forced.response(samples.rule, samples.h, factors, -samples.a1 @ forcing)


class States(NamedTuple):
    """A basis of the functions that meet all constraints, orthonormal in the energy, and padded with zeros."""

    # These forcings give the basis at the shift. Like the next two, they have the shape (steps, stages, n, size).
    causes: Array
    basis: Array
    responses: Array  # These are the responses to the basis, at the shift.
    resolvent: Array  # This is the (size, size) matrix of the resolvent at the shift.
    leak: Array  # This share of the responses comes from states without energy.


def states(samples: Samples, directions: AnyArray, k: int, shift: Scalar, closure: Scalar, waves: AnyArray) -> States:
    """Every response is a state, and responses to a forcing at each point in turn span all that the mesh can hold.

    So constraints such as incompressibility need not be stated, and hold as exactly as the equations do. The
    arguments are as for `Samples.equations`.
    """
    return _states(samples, _factors(samples, k, shift, closure, waves), directions)


@jit
def _states(samples: Samples, factors: forced.Factors, directions: AnyArray) -> States:
    (steps, stages, n, _), respond = samples.a1.shape, functools.partial(_response, samples, factors)
    sizes = samples.roots[..., 0] * jnp.linalg.norm(samples.c, axis=(2, 3))[..., None]
    # Where the energy vanishes, a forcing is given the size that it has elsewhere.
    sizes = jnp.where(sizes > 0, sizes, jnp.where(samples.roots[..., 0] > 0, sizes.max(), np.inf))
    points = (jnp.eye(steps * stages) / sizes.reshape(-1, 1)).reshape(steps, stages, 1, -1, 1)
    causes = (points * directions[None, None, :, None]).reshape(steps, stages, n, -1)
    responses = respond(causes)
    u, values, vh = jnp.linalg.svd(samples.measured(responses), full_matrices=False)
    kept = values > _FAINTEST_RESPONSE * values[0]
    mixing = vh.conj().T * jnp.where(kept, 1 / values, 0)[None]
    basis = responses @ mixing
    # If the energy bounds the forcing, a state acts only through what the energy sees of it. One state tests that.
    mixture = generic(causes.shape[-1])[:, None]
    seen = basis @ (values[:, None] * (vh @ mixture))
    twice = respond(jnp.concatenate([basis, responses @ mixture - seen, seen], axis=-1))
    images = samples.measured(twice)
    leak = jnp.linalg.norm(images[:, -2]) / jnp.linalg.norm(images[:, -1])
    return States(causes @ mixing, basis, twice[..., :-2], (u.conj().T * kept[:, None]) @ images[:, :-2], leak)


@jit
def lifts(samples: Samples, directions: AnyArray) -> Array:
    """(steps, stages, n, m): from what `measured` gives at a point, to the forcing in these directions that has it."""
    c = samples.c @ directions
    sizes = jnp.abs(c).max(axis=2, keepdims=True)
    c = c / (sizes := jnp.where(sizes > 0, sizes, np.inf))
    gram = c.conj().swapaxes(2, 3) @ c + jnp.eye(c.shape[-1])[None, None] * jnp.isinf(sizes)
    inverses = jnp.moveaxis(inverse(jnp.moveaxis(gram.reshape(-1, *gram.shape[2:]), 0, 2))[0], 2, 0).reshape(gram.shape)
    roots = jnp.where(samples.roots > 0, samples.roots, np.inf)
    return jnp.divide(directions[None, None], sizes) @ inverses @ c.conj().swapaxes(2, 3) / roots


class Shares(NamedTuple):
    """Where the energy of an optimal input and of its output lies, as shares of the whole."""

    energies: AnyArray  # These are the (steps,) shares on each step.
    unresolved: AnyArray  # These are the (steps,) shares in the highest Legendre terms of each step.
    overlap: AnyArray  # This is ∫ |input| |output|, which says how much a change of the operator changes the gain.


@jit
def shares(samples: Samples, first: Array, second: Array) -> Shares:
    """The `Shares` of an input and its output, from their (steps, stages, n) values."""
    pair = samples.measured(jnp.stack([first, second], axis=-1))
    pair = (pair / jnp.linalg.norm(pair, axis=0, keepdims=True)).reshape(*first.shape[:2], -1, 2)
    highest = jnp.sqrt((abs(jnp.einsum("ks,esmc->ekmc", _HIGHEST, pair)) ** 2).sum(axis=(1, 2)))
    overlap = jnp.linalg.norm(pair, axis=2).prod(axis=-1).sum()
    # Where each is small beside its peak, as between a distant forcing and its response, their product still counts.
    unresolved = (highest**2).sum(axis=1) + highest.prod(axis=1) / jnp.maximum(overlap, _FAINTEST_RESPONSE)
    return Shares((abs(pair) ** 2).sum(axis=(1, 2, 3)), unresolved, overlap)


class Optimum(NamedTuple):
    """The forcing that gains most."""

    gain: AnyArray
    residual: AnyArray  # This is the residual of Lanczos's iteration, relative to the gain.
    forcing: AnyArray  # Its energy is one. Like the next two, it has the shape (steps, stages, n).
    response: AnyArray
    cause: AnyArray  # If the forcing has to be a state, it is the response to this.
    shares: Shares


@functools.partial(jit, static_argnames="steps")
def _greatest(samples: Samples, factors: forced.Factors, lift: Array, steps: int) -> tuple[Array, ...]:
    """`lift` is the (steps, stages, n, m) result of `lifts`, or a basis of states with a first axis of length one."""

    def forcing(g: Array) -> Array:
        return lift[0] @ g[:, None] if lift.ndim == 5 else lift @ g.reshape(*lift.shape[:2], -1, 1)

    def measured(g: Array) -> tuple[AnyArray, Array]:
        response = _response(samples, factors, forcing(g))
        return samples.measured(response), response[..., 0]

    def gram(g: Array) -> tuple[Array, Array]:
        image, transposed, response = jax.vjp(measured, g, has_aux=True)
        return transposed(image.conj())[0].conj(), response

    found = greatest(gram, lift.shape[-1] if lift.ndim == 5 else lift[:, :, 0].size, steps)
    return *found, forcing(found.vector)[..., 0]


def optimum(samples: Samples, allowed: Array | States, k: int, steps: int, lam: Scalar, waves: AnyArray) -> Optimum:
    """The best forcing, from this many steps of Lanczos's iteration.

    It is sought among the states, or among all forcings if `allowed` is the result of `lifts`.
    """
    lift = allowed.basis[None] if isinstance(allowed, States) else allowed
    gain, residual, vector, response, forcing = _greatest(samples, _factors(samples, k, lam, lam, waves), lift, steps)
    cause = allowed.causes @ vector if isinstance(allowed, States) else forcing
    return Optimum(gain, residual, forcing, response, cause, shares(samples, forcing, response))


@functools.partial(jit, static_argnames=("k", "steps", "shift_k"))
def optima(
    samples: Samples,
    directions: AnyArray,
    lams: Array,
    waves: Array,
    k: int,
    steps: int,
    shift: Scalar | None,
    shift_k: int,
) -> Optimum:
    """`optimum` at (λ,) values, as one compiled function. With a `shift`, only states are allowed."""

    def one(lam: Array, waves: Array) -> Optimum:
        allowed = (
            lifts(samples, directions) if shift is None else states(samples, directions, shift_k, shift, shift, waves)
        )
        return optimum(samples, allowed, k, steps, lam, waves)

    return lax.map(lambda pair: one(*pair), (lams, waves))


@jax.custom_jvp
def _no_second_derivative(gain: Array) -> Array:
    return jnp.ones_like(gain)


@_no_second_derivative.defjvp
def _refuse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise ProblemError("The gain has first derivatives only. For second ones, take differences of its gradient.")


@jax.custom_jvp
def _with_slope_of(gain: Array, quotient: Array) -> Array:
    return gain


@_with_slope_of.defjvp
def _with_slope_of_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], tangents[1] * _no_second_derivative(primals[1])


@functools.partial(jit, static_argnames=("k", "shift_k"))
def _quotients(
    samples: Samples, causes: Array, lams: Array, waves: Array, k: int, shift: Scalar | None, shift_k: int
) -> Array:
    def one(cause: Array, lam: Array, waves: Array) -> Array:
        def respond(k: int, lam: Scalar, forcing: Array) -> Array:
            return forced.solved(samples.equations(k, lam, lam, waves), -samples.a1 @ forcing).stages

        # The constraints on a state may vary with the parameters, so it is its cause that is held fixed.
        forcing = cause if shift is None else respond(shift_k, shift, cause)
        response = respond(k, lam, forcing)
        return jnp.linalg.norm(samples.measured(response)) / jnp.linalg.norm(samples.measured(forcing))

    return lax.map(lambda arguments: one(*arguments), (causes[..., None], lams, waves))


def with_derivatives(
    gains: AnyArray,
    samples: Samples,
    causes: AnyArray,
    lams: Array,
    waves: AnyArray,
    k: int,
    shift: Scalar | None,
    shift_k: int,
) -> Array:
    """The gains as functions of the samples and of λ.

    A gain is stationary in its forcing, so its first derivative is that of the ratio of norms for a fixed forcing.
    """
    return _with_slope_of(gains, _quotients(samples, causes, lams, waves, k, shift, shift_k))
