"""The sizes, lengths and rates that follow from the equations, so that no constant assumes the user's units."""

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.linalg.floats import EPS, TINY
from jaxevans.profiles.equations import Equations, Jets, Sample

_AT_INFINITY = 1e-7  # A root is infinite if 1/λ is below this, as a double root there is known only to √rounding.
# An unknown of a wave that rides on an offset counts as this much of it, since rounding goes with the offset. That of
# a steady state counts as more, since it may be constant, and Newton's method must still be free to change it.
WAVE_OFFSET, _STATE_OFFSET = 1e-3, 0.1


def amplitudes(equations: Equations, u: HostArray) -> HostArray:
    """(unknowns,): the sizes of the values u (..., unknowns)."""
    u = u.reshape(-1, u.shape[-1])
    spread, level = np.ptp(u, axis=0), abs(u).max(axis=0)
    # A steady state that is constant has no amplitude at all, and changes on the scale of its own value.
    offset = WAVE_OFFSET if equations.travels else np.where(spread < EPS**0.5 * level, 1.0, _STATE_OFFSET)
    return spread + offset * level


def shortest_length(jets: Jets, jet: HostArray, sizes: HostArray) -> float:
    """The least distance over which an unknown changes by its amplitude. It is infinite for a constant."""
    jet, first = jet.reshape(-1, jet.shape[-1]), np.flatnonzero(jets.order == 1)
    swings = np.maximum(np.ptp(jet[:, first - 1], axis=0), WAVE_OFFSET * sizes[jets.unknown[first]])
    return float(np.divide(1, (abs(jet[:, first]).max(axis=0) / swings).max()))


def must_move(jets: Jets, standing: Sample) -> bool:
    """Whether a highest derivative is lost at speed 0, as when a component does not diffuse."""
    present = (standing.slopes[:, 0, : len(jets.orders)][..., jets.tops] != 0).any(axis=0)
    return not (present.any(axis=0).all() and present.any(axis=1).all())


def term_sizes(jets: Jets, sample: Sample, sizes: HostArray) -> HostArray:
    """(powers of λ, rows, jet): how large each term can be, for unknowns of these sizes and a length of 1."""
    finite = np.nan_to_num(sample.slopes, posinf=0, neginf=0)
    return abs(finite).max(axis=0) * sizes[jets.unknown]


def balancing_length(jets: Jets, sample: Sample, sizes: HostArray) -> float:
    """The longest length at which an equation's lowest derivatives are matched by higher ones."""
    terms = term_sizes(jets, sample, sizes)[0] @ (jets.order[:, None] == np.arange(jets.order.max() + 1))
    lengths = [(row[k] / row[at[0]]) ** (1 / (k - at[0])) for row in terms for at in [row.nonzero()[0]] for k in at[1:]]
    return float(max(lengths, default=1.0))


def balancing_rate(jets: Jets, sample: Sample, sizes: HostArray, length: float) -> float:
    """The fastest rate at which an equation's time derivatives match its other terms, on this length."""
    terms = term_sizes(jets, sample, sizes) @ length ** -jets.order.astype(float)
    rates = [(terms[0, row] / terms[power, row]) ** (1 / power) for power, row in zip(*terms.nonzero()) if power]
    return float(max(rates, default=0.0)) or 1.0


def symbol(jets: Jets, sample: Sample, mu: complex) -> HostArray:
    """(points, powers of λ, unknowns, unknowns): the linearized equations on exp(λt + μx), with frozen coefficients."""
    m = len(jets.orders)
    return (sample.slopes[:, :, :m] * mu**jets.order) @ (jets.unknown[:, None] == np.arange(m))


def growth_rates(symbols: HostArray, scale: float) -> HostArray:
    """(points, roots): the λ at which the `symbols` are singular, and NaN for each root at infinity."""
    points, powers, m, _ = symbols.shape
    size, shift = (powers - 1) * m, 1.37 + 0.41j  # any point that is no root
    scaled = np.nan_to_num(symbols, posinf=0, neginf=0) * scale ** np.arange(powers)[:, None, None]
    scaled = scaled / np.maximum(abs(scaled).max(axis=(1, 3), keepdims=True), TINY)
    a, b = (np.tile(np.eye(size, k=k, dtype=complex), (points, 1, 1)) for k in (m, 0))
    a[:, -m:], b[:, -m:, -m:] = -np.concatenate(list(scaled[:, :-1].swapaxes(0, 1)), axis=2), scaled[:, -1]
    regular = np.linalg.slogdet(a - shift * b)[0] != 0
    inverses = np.zeros((points, size), complex)
    inverses[regular] = np.linalg.eigvals(np.linalg.solve((a - shift * b)[regular], b[regular]))
    finite = abs(inverses) > _AT_INFINITY
    return np.where(finite, scale * (shift + 1 / np.where(finite, inverses, 1)), np.nan)
