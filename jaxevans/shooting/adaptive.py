"""Graded meshes. Runs on the host."""

import functools
import math

import jax
import numpy as np
from jax import Array

from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import System
from jaxevans.problem.checks import far_point, not_finite
from jaxevans.shooting.cutoffs import cut_interval, gap, sorted_rates
from jaxevans.shooting.steppers import Stepper
from jaxevans.tracing import eagerly

MOST_STEPS = 2**16

# Two rules of degree five. Lobatto's has the ends, so that no jump can hide between the samples of both.
_POINTS = np.array([-math.sqrt(0.6), 0, math.sqrt(0.6), -1, -math.sqrt(0.2), math.sqrt(0.2), 1])
_RULES = np.array([[5, 8, 5, 0, 0, 0, 0], [0, 0, 0, 1.5, 7.5, 7.5, 1.5]]).T / 18


def _inside(start: np.ndarray, h: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Points of each step, with its two ends moved just inside."""
    inwards = (fractions == 0).astype(float) - (fractions == 1)
    return start[:, None] + h[:, None] * fractions + inwards * (np.sign(h) * 1e-15 * (abs(start) + abs(h)))[:, None]


def _finite_samples(system: System, x: np.ndarray, lam: complex) -> np.ndarray:
    a = system.sample(x, lam)
    if (bad := ~np.isfinite(a).all(axis=(-1, -2))).any():
        raise not_finite(x[bad][0], lam)
    return a


def _divided(nodes: np.ndarray, parts: np.ndarray | int) -> np.ndarray:
    parts = np.broadcast_to(parts, len(nodes) - 1).astype(int)
    if parts.sum() > 2 * MOST_STEPS:
        raise ConvergenceError(
            f"The mesh would need over {MOST_STEPS} steps, most densely near x = {nodes[np.argmax(parts)]:.6g}. "
            "A is too stiff, noisy or nearly singular for this λ and tolerance. Ask for less, or rescale the problem."
        )
    within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(np.repeat(nodes[:-1], parts) + within * np.repeat(np.diff(nodes) / parts, parts), nodes[-1])


def _singular(x: float) -> ProblemError:
    return ProblemError(
        f"A coefficient is singular near x = {x:.6g}. If that depends on λ, as at a critical layer, keep λ away from "
        "it. Otherwise solve on each side of it, with a Wall that states how solutions behave there."
    )


def _scan_nodes(system: System, a: float, b: float) -> np.ndarray:
    """A dense partition that holds the interfaces, and crowds towards the core of a long cut interval."""
    form = system.form
    cells = int(np.clip(2**20 // form.n**2, 32, 2048))
    centre = sum(form.core) / 2
    unit = (b - a) * (1.0 if math.isfinite(form.interval[1] - form.interval[0]) else 0.02)
    low, high = np.arcsinh((np.array([a, b]) - centre) / unit)
    nodes = centre + unit * np.sinh(np.linspace(low, high, cells + 1))
    return np.unique([a, *nodes[1:-1], b, *(face.at for face in form.interfaces)])


def _resolving(system: System, a: float, b: float, lams: np.ndarray, tol: float) -> np.ndarray:
    """The coarsest mesh on which quadrature sees all that a dense scan of A does: narrow features, kinks, jumps."""
    nodes = _scan_nodes(system, a, b)
    h = np.diff(nodes)
    typical = np.array(
        [np.tensordot(h, abs(_finite_samples(system, nodes[:-1] + 0.4 * h, lam)), 1) for lam in lams]
    ) / (b - a)
    # One number stands for all the entries, each relative to its own size, in phases that do not cancel.
    phases = np.exp(1j * np.arange(typical.size) ** 2).reshape(typical.shape)
    weights = phases / np.where(typical > 0, typical, 1.0) / math.sqrt(max(int(np.count_nonzero(typical)), 1))
    allowed = max(tol / 10, 1e-14) * (b - a)

    def integrals(start: np.ndarray, h: np.ndarray) -> np.ndarray:
        # The middle point is moved a little, lest it fall on a removable singularity such as sin(x)/x.
        x = _inside(start, h, (1 + _POINTS) / 2 + 1e-15 * (_POINTS == 0))
        values = np.sum([np.tensordot(_finite_samples(system, x, lam), w, 2) for lam, w in zip(lams, weights)], axis=0)
        return h[:, None] * (values @ _RULES)

    def excessive(error: np.ndarray, h: np.ndarray, integral: np.ndarray) -> np.ndarray:
        # A step that holds a jump is shrunk to nothing, since no rougher mesh would show its error.
        return error > np.minimum(allowed, 1e-4 * np.maximum(h, abs(integral)))

    values = integrals(nodes[:-1], h)
    while (rough := excessive(abs(values[:, 0] - values[:, 1]), np.diff(nodes), values[:, 0])).any():
        tiny = rough & (np.diff(nodes) < 1e-15 * (b - a) + 1e-14 * abs(nodes[1:]))
        if tiny.any():
            if abs(values[tiny]).max() > 1e-9 * (b - a):
                raise _singular(nodes[1:][tiny][0])
            values[tiny, 1] = values[tiny, 0]
            continue
        nodes, new, values = _divided(nodes, 1 + rough), np.repeat(rough, 1 + rough), np.repeat(values, 1 + rough, 0)
        values[new] = integrals(nodes[:-1][new], np.diff(nodes)[new])

    total = np.append(0, np.cumsum(values[:, 0]))
    faces = np.searchsorted(nodes, [face.at for face in system.form.interfaces])
    kept = np.unique(np.append(np.linspace(0, len(nodes) - 1, 5), faces).astype(int))
    low, high = kept[:-1], kept[1:]
    while len(low):
        missed = abs(integrals(nodes[low], nodes[high] - nodes[low]) - (total[high] - total[low])[:, None]).max(axis=1)
        split = excessive(missed, nodes[high] - nodes[low], total[high] - total[low]) & (high - low > 1)
        low, high = low[split], high[split]
        middle = (low + high) // 2
        kept, low, high = np.append(kept, middle), np.append(low, middle), np.append(middle, high)
    return nodes[np.sort(kept)]


@functools.partial(jax.jit, static_argnums=0)
def _propagators(stepper: Stepper, samples: Array, h: Array) -> Array:
    return stepper.propagator(list(samples), h)


def host_propagators(system: System, stepper: Stepper, start: np.ndarray, h: np.ndarray, lam: complex) -> np.ndarray:
    """The (steps, n, n) flow over each step. Compiled once for all problems of the same order."""
    lanes = int(np.clip(2**12 // system.form.n**2, 1, 256))
    order = np.resize(np.arange(len(h)), (-(-len(h) // lanes), lanes))
    samples = np.moveaxis(_finite_samples(system, _inside(start, h, np.array(stepper.nodes)), lam), 0, -1)
    flows = np.concatenate([_propagators(stepper, samples[..., chunk], h[chunk]) for chunk in order], axis=2)
    return np.moveaxis(flows, 2, 0)[: len(h)]


def balancing(a: np.ndarray) -> np.ndarray:
    """The natural size of each component of Y, from (samples, n, n) values of A."""
    from scipy.linalg import matrix_balance

    return matrix_balance(abs(a).mean(axis=0), permute=False, separate=True)[1][0]


def _parts(
    system: System, stepper: Stepper, start: np.ndarray, h: np.ndarray, lam: complex, sizes: np.ndarray, tol: float
) -> np.ndarray:
    """Into how many parts each step should be divided, as a real number. `sizes` are those of Y's components."""
    form = system.form
    a = _finite_samples(system, start + 0.4 * h, lam)
    rates = sorted_rates(a).real
    # Within one step a frame's weakest column loses exp(spread) to rounding, and its strongest must not overflow.
    spread = np.max([np.ptp(group, axis=1) for group in np.split(rates, [form.k], axis=1) if group.size], axis=0)
    stiffness = h * np.maximum(spread / 8, abs(rates).max(axis=1) / 60)
    flows = host_propagators(system, stepper, np.r_[start, start, start + h / 2], np.r_[h, h / 2, h / 2], lam)
    whole, first, second = np.split(flows * sizes / sizes[:, None], 3)
    error = abs(whole - second @ first).max(axis=(1, 2)) / abs(second @ first).max(axis=(1, 2))
    # Halving a step cannot bring the error below that of rounding.
    floor = 2e-15 * (5 + 4 * h * abs(a * sizes / sizes[:, None]).sum(axis=2).max(axis=1))
    excess = np.nan_to_num(error / np.maximum(tol, np.minimum(floor, 1e-9)), nan=np.inf)
    return np.maximum(stiffness, np.minimum(excess ** (1 / (stepper.order + 1)), 4))


def _probes(system: System, lams: np.ndarray, count: int) -> np.ndarray:
    """The greatest λ, the least, the one with the slowest tails, and then each time the furthest from those taken."""
    form, chosen = system.form, [lams[np.argmax(abs(lams))], lams[np.argmin(abs(lams))]]
    lams = lams[:: 1 + len(lams) * form.n**2 // 2**16]
    for side in form.open_sides if len(lams) > 1 else ():
        rates = sorted_rates(system.sample_end(side, far_point(system, side)[0], lams))
        chosen.append(lams[np.argmin(np.nan_to_num(gap(rates, form.k), nan=np.inf))])
    chosen = list(dict.fromkeys(chosen))
    distance = abs(lams[:, None] - chosen).min(axis=1)
    while len(chosen) < count and distance.max() > 0:
        chosen.append(lams[np.argmax(distance)])
        distance = np.minimum(distance, abs(lams - chosen[-1]))
    return np.array(chosen)


def adapted_mesh(
    system: System, stepper: Stepper, lams: np.ndarray, tol: float, roots_only: bool = True, probes: int = 7
) -> np.ndarray:
    """Nodes for which even `grids.rougher` has errors of about `tol` at `probes` of these λ. Callers measure it."""
    lams = np.asarray(lams, complex).ravel()
    lams = lams[np.isfinite(lams)] if np.isfinite(lams).any() else np.array([system.form.anchor])
    many = system.form.n <= 16
    with eagerly(), np.errstate(all="ignore"):
        chosen = _probes(system, lams, max(probes, 24) if many else 2)
        # Beside a large λ, a feature of A can look negligible that matters to a small one.
        extremes = chosen[: 2 if abs(chosen[0]) > 10 * abs(chosen[:2][-1]) else 1]
        a, b = cut_interval(system, chosen, extremes, tol / (10 if roots_only else 3e3), roots_only)
        nodes = _resolving(system, a, b, extremes * (1 + 1e-7j), tol)
        for lam in chosen[:probes]:
            # Taken on a tail alone, these would magnify the rounding of an entry that is all but zero there.
            sizes = balancing(_finite_samples(system, nodes[:-1] + 0.4 * np.diff(nodes), lam))
            unchecked = np.ones(len(nodes) - 1, bool)
            while unchecked.any():
                start, h = nodes[:-1][unchecked], np.diff(nodes)[unchecked]
                parts = np.ones(len(unchecked), int)
                parts[unchecked] = np.ceil(np.clip(_parts(system, stepper, start, h, lam, sizes, tol) - 0.05, 1, 1e6))
                if (tiny := (parts[unchecked] > 1) & (h < 1e-15 * (b - a) + 1e-14 * abs(start))).any():
                    raise _singular(start[tiny][0])
                nodes, unchecked = _divided(nodes, parts), np.repeat(parts > 1, parts)
    return _divided(nodes, 2)
