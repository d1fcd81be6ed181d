"""Choosing meshes: the skeleton that every method starts from, and short steps for the classical ones."""

import functools

import numpy as np
from jax import Array

from jaxevans.compiling import jit
from jaxevans.linalg.lanes import SMALL
from jaxevans.planning.cutoffs import cut_interval, drawn_in
from jaxevans.planning.far_field import far_points, far_rates, gap, sorted_rates
from jaxevans.planning.features import SCAN_POINTS, divided, resolving, singular_near
from jaxevans.planning.scales import component_sizes
from jaxevans.problem import System
from jaxevans.problem.checks import not_finite
from jaxevans.shooting.long_steps import PROBES
from jaxevans.shooting.steppers import Stepper, inside

_GAP_SAMPLES = 2**11  # The λ with the slowest tail is sought among far fields whose orders add up to this.


def probes(system: System, lams: np.ndarray, tails: bool = True) -> np.ndarray:
    """The greatest λ, the least, the one with the slowest `tails`, and then each time the furthest from those taken."""
    lams = np.asarray(lams, complex).ravel()
    lams = lams[np.isfinite(lams)] if np.isfinite(lams).any() else np.array([system.structure.anchor])
    structure, chosen = system.structure, [lams[np.argmax(abs(lams))], lams[np.argmin(abs(lams))]]
    if tails and len(lams) > 1 and structure.open_sides:
        some = lams[:: 1 + len(lams) * structure.n // _GAP_SAMPLES]
        gaps = np.nan_to_num(gap(far_rates(system, far_points(system), some), structure.k), nan=np.inf)
        chosen += list(some[np.argmin(gaps, axis=1)])
    chosen = list(dict.fromkeys(chosen))
    distance = abs(lams[:, None] - chosen).min(axis=1)
    while len(chosen) < (PROBES if structure.n <= SMALL else 2) and distance.max() > 0:
        chosen.append(lams[np.argmax(distance)])
        distance = np.minimum(distance, abs(lams - chosen[-1]))
    return np.array(chosen)


def skeleton(system: System, chosen: np.ndarray, level: float, roots_only: bool, points: int) -> np.ndarray:
    """Nodes from cut-off to cut-off, on which a rule of that many points resolves A at the `probes` chosen."""
    structure = system.structure
    # Beside a large λ, a feature of A can look negligible that matters to a small one.
    extremes = chosen[: 2 if abs(chosen[0]) > 10 * abs(chosen[:2][-1]) else 1]
    a, b, peaks = cut_interval(system, chosen, extremes, level / (10 if roots_only else 3e3), roots_only)
    landmarks = np.r_[peaks, drawn_in(np, structure, a, b), [face.at for face in structure.interfaces]]
    return resolving(system, a, b, landmarks, extremes * (1 + 1e-7j), level, points)


def _finite_samples(system: System, x: np.ndarray, lam: complex) -> np.ndarray:
    a = system.sample(x, lam)
    if (bad := ~np.isfinite(a).all(axis=(-1, -2))).any():
        raise not_finite(x[bad][0], lam)
    return a


@functools.partial(jit, static_argnums=0)
def _propagators(stepper: Stepper, samples: Array, h: Array) -> Array:
    return stepper.propagator(list(samples), h)


def _flows(system: System, stepper: Stepper, start: np.ndarray, h: np.ndarray, lam: complex) -> np.ndarray:
    """The (steps, n, n) flow over each step. Compiled once for all problems of the same order."""
    lanes = int(np.clip(2**12 // system.structure.n**2, 1, 256))
    order = np.resize(np.arange(len(h)), (-(-len(h) // lanes), lanes))
    samples = np.moveaxis(_finite_samples(system, inside(start, h, np.array(stepper.nodes)), lam), 0, -1)
    flows = np.concatenate([_propagators(stepper, samples[..., chunk], h[chunk]) for chunk in order], axis=2)
    return np.moveaxis(flows, 2, 0)[: len(h)]


def _parts(
    system: System, stepper: Stepper, start: np.ndarray, h: np.ndarray, lam: complex, sizes: np.ndarray, tol: float
) -> np.ndarray:
    """Into how many parts each step should be divided, as a real number. `sizes` are those of Y's components."""
    structure = system.structure
    a = _finite_samples(system, start + 0.4 * h, lam)
    rates = sorted_rates(a).real
    # Within one step a frame's weakest column loses exp(spread) to rounding, and its strongest must not overflow.
    spread = np.max([np.ptp(group, axis=1) for group in np.split(rates, [structure.k], axis=1) if group.size], axis=0)
    stiffness = h * np.maximum(spread / 8, abs(rates).max(axis=1) / 60)
    flows = _flows(system, stepper, np.r_[start, start, start + h / 2], np.r_[h, h / 2, h / 2], lam)
    whole, first, second = np.split(flows * sizes / sizes[:, None], 3)
    error = abs(whole - second @ first).max(axis=(1, 2)) / abs(second @ first).max(axis=(1, 2))
    # Halving a step cannot bring the error below that of rounding.
    floor = 2e-15 * (5 + 4 * h * abs(a * sizes / sizes[:, None]).sum(axis=2).max(axis=1))
    excess = np.nan_to_num(error / np.maximum(tol, np.minimum(floor, 1e-9)), nan=np.inf)
    return np.maximum(stiffness, np.minimum(excess ** (1 / (stepper.order + 1)), 4))


def short_mesh(
    system: System, stepper: Stepper, lams: np.ndarray, tol: float, roots_only: bool, most: int
) -> np.ndarray:
    """Nodes for which even `grids.rougher` has errors of about `tol` at these λ. Callers measure it."""
    with np.errstate(all="ignore"):
        chosen = probes(system, lams)
        nodes = skeleton(system, chosen, tol, roots_only, SCAN_POINTS)
        for lam in chosen:
            # Taken on a tail alone, these would magnify the rounding of an entry that is all but zero there.
            sizes = component_sizes(system, nodes[:-1] + 0.4 * np.diff(nodes), lam)
            unchecked = np.ones(len(nodes) - 1, bool)
            while unchecked.any():
                start, h = nodes[:-1][unchecked], np.diff(nodes)[unchecked]
                parts = np.ones(len(unchecked), int)
                parts[unchecked] = np.ceil(np.clip(_parts(system, stepper, start, h, lam, sizes, tol) - 0.05, 1, 1e6))
                if (tiny := (parts[unchecked] > 1) & (h < 1e-15 * np.ptp(nodes) + 1e-14 * abs(start))).any():
                    raise singular_near(start[tiny][0])
                nodes, unchecked = divided(nodes, parts, most), np.repeat(parts > 1, parts)
    return divided(nodes, 2)
