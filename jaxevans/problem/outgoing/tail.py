"""Where to cut the tail of A at an outgoing end. On the host, in NumPy.

A wave that grows outwards magnifies both what the cut neglects and rounding. So the cut is made as early as it can be:
an exponential tail is accounted for to first order, and only its square need be negligible.
"""

from typing import NamedTuple

import numpy as np

from jaxevans.arrays import AnyArray, HostArray
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import EPS, TINY

# The distances at which the tail is sampled, in units of `Structure.length`.
DISTANCES = np.exp2(np.arange(-6, 24, 1 / 16))

_NEGLECTED = 1e-14  # what the rough cut may neglect, relative to the height of the feature
_FURTHER = 1.15  # how much further the fine cut lies beyond that feature
_HIGH = 0.1  # the part of its height at which the feature ends and its tail begins
_LONGEST = 2000  # the longest tail, in units of `Structure.length`, which is some hundreds of waves
_CANCELLED = 4 * EPS  # relative to A's limit, a difference from it that is only rounding
# A tail is not exponential if its rate of decay falls by the first factor over the second number of `DISTANCES`. That
# of a power of x falls by 0.84, and that of exp(-√x) by 0.92.
_SLOWING, _EARLIER = 0.95, 4

COMPLEX_PATH = "Integrate along a path in complex x, on which the waves decay: see Outgoing waves in the manual."
_WELL_DETERMINED = 1e-6  # the least singular value of the components that are chosen to determine a mode
_DETERMINED = 1e-9  # and the least at which they still do, at other parameters
_WRONG_LIMIT = 1e-3  # of the feature's height: what is left of it at the last distance if the limit is not A's


class SlowTail(ProblemError):
    """No cut on the real axis leaves a negligible tail."""


class Cut(NamedTuple):
    """Distances are from the core, outwards. Those of shape (2,) are for the fine and the rough version."""

    distances: AnyArray  # (2,): of the cuts
    earlier: AnyArray  # (2,): a second distance, by which the rate of decay is measured
    rates: AnyArray  # (2,): of decay, at the cuts
    weights: AnyArray  # (n, n): the weights of the sum of entries whose decay is measured
    exponential: float | AnyArray  # whether the tail is exponential, without which those rates mean nothing
    far: float | AnyArray  # a distance at which A has reached its limit
    tail: float | AnyArray  # the length over which errors are magnified
    units: AnyArray  # (n,): of the components
    graph: AnyArray  # (n - k, k): the subspace at the anchor, in those units


def blank(n: int, k: int) -> Cut:
    """NaN in the shapes of a `Cut`."""
    shapes = [(2,), (2,), (2,), (n, n), (), (), (), (n,), (n - k, k)]
    kinds = [complex if name in ("rates", "weights", "graph") else float for name in Cut._fields]
    return Cut(*(np.full(shape, np.nan, kind) for shape, kind in zip(shapes, kinds)))


def _balanced(a: HostArray) -> tuple[HostArray, HostArray]:
    from scipy.linalg import matrix_balance

    balanced, (units, _) = matrix_balance(a, permute=False, separate=True)
    return balanced, units


def _decaying(a: HostArray) -> HostArray:
    """An orthonormal basis of the modes that decay."""
    from scipy.linalg import schur

    _, basis, k = schur(a, output="complex", sort="lhp")
    return basis[:, :k]


def graph_order(a: HostArray, present: HostArray | None = None) -> tuple[int, ...]:
    """The components, with those first that determine a decaying mode: unknowns before their derivatives.

    For an equation of any order, or a system of the second, the modes are then a graph for every λ. `present` marks
    the entries that are not zero, if `a` does not show that.
    """
    n, present = len(a), a != 0 if present is None else present
    depth = np.zeros(n)
    for i in np.flatnonzero(present.sum(axis=1) == 1):
        if (j := np.argmax(present[i])) > i:
            depth[j] = depth[i] + 1
    basis, chosen = _decaying(_balanced(a)[0]), list[int]()
    for i in np.argsort(depth, kind="stable").tolist():
        if len(chosen) < basis.shape[1] and np.linalg.matrix_rank(basis[[*chosen, i]], tol=_WELL_DETERMINED) > len(
            chosen
        ):
            chosen.append(i)
    return (*chosen, *(i for i in range(n) if i not in chosen))


def anchor_graph(name: str, a: HostArray, order: tuple[int, ...], k: int) -> HostArray:
    """The (n - k, k) graph of the modes that decay, for the balanced limit at the anchor."""
    basis = _decaying(a)[list(order)]
    if basis.shape[1] != k or np.linalg.matrix_rank(basis[:k], tol=_DETERMINED) < k:
        raise ProblemError(
            f"At these parameters, other modes decay at the anchor at the {name} end. State the problem again, with an "
            "`anchor` on the side where the outgoing waves decay."
        )
    return basis[k:] @ np.linalg.inv(basis[:k])


def _neglected(tail: HostArray, noise: HostArray, distances: HostArray) -> tuple[HostArray, HostArray]:
    """At each distance the size of the (distances, entries) tail, and what a first-order account of it would leave."""
    size, steps = abs(tail).max(axis=1), np.diff(distances)
    before, here, after = tail[:-2], tail[1:-1], tail[2:]
    with np.errstate(all="ignore"):
        decay = np.log((here.conj() * before).sum(axis=1) / (abs(here) ** 2).sum(axis=1)) * steps[1:] / steps[:-1]
        miss = np.maximum(abs(after - here * np.exp(-decay)[:, None]) - 2 * noise, 0).max(axis=1)
        left = miss * np.exp(decay.real) / np.minimum(abs(decay), 1) ** 2 + size[1:-1] ** 2
    left = np.where((decay.real > 0) & (left < _HIGH * size[1:-1]), left, size[1:-1])
    return size, np.r_[size[0], left, size[-1]]


def _beyond(where: HostArray) -> int:
    """The index after the last that is true, or 0."""
    return int(np.flatnonzero(np.r_[True, where])[-1])


def cut_of(name: str, length: float, order: tuple[int, ...], k: int, samples: HostArray, limits: HostArray) -> Cut:
    """From A along the outward direction at (2, distances): the anchor and another λ. `limits` may be empty."""
    usable = int(np.cumprod(np.isfinite(samples).all(axis=(0, 2, 3))).sum())  # far out, formulas overflow harmlessly
    if usable < 3:
        raise ProblemError(f"The matrix holds NaN or infinity towards the {name} end. Check its formula.")
    samples, distances = samples[:, :usable], length * DISTANCES[:usable]
    limits = limits if limits.size else samples[:, -1]
    balanced, units = _balanced(limits[0])
    tail = samples[1] - limits[1]
    # An entry is measured by its own feature, unless that is so high as to be no part of any tail.
    height = np.maximum(np.minimum(abs(tail).max(axis=0), abs(balanced).max() * units[:, None] / units), TINY)
    noise = _CANCELLED * abs(limits[1])
    tail = np.where(abs(tail) > noise, tail / height, 0)
    size, neglected = _neglected(tail.reshape(usable, -1), (noise / height).ravel(), distances)
    if size[-1] > _WRONG_LIMIT:
        raise ProblemError(f"A does not approach the {name} limit(lam, p) as x goes to infinity. Correct it.")
    feature, rough = distances[max(_beyond(size > _HIGH) - 1, 0)], max(_beyond(neglected > _NEGLECTED), 1)
    if rough >= usable - 2 or distances[rough] - feature > _LONGEST * length:
        raise SlowTail(
            f"The tail of A at the {name} end is too slow for Outgoing: waves that grow would magnify it without "
            f"bound. It must fall exponentially, or else A must be a power series in 1/x for all large complex x, as a "
            f"rational function is. {COMPLEX_PATH}"
        )
    fine = min(int(np.searchsorted(distances, feature + _FURTHER * (distances[rough] - feature))), usable - 1)
    both, sizes = np.array([fine, rough]), (tail[rough].conj() * tail).sum(axis=(1, 2))
    with np.errstate(all="ignore"):
        local = np.log(np.roll(sizes, 1) / sizes) / (distances - np.roll(distances, 1))
    # Over a short way a power of x falls as an exponential does, but its waves lack the pole that is cancelled for one.
    slows = local[rough].real < _SLOWING * local[max(rough - _EARLIER, 1)].real
    exponential, rates = (neglected[both] < size[both]).all() and not slows, local[both]
    return Cut(
        distances[both],
        distances[both - 1],
        rates if exponential else np.ones(2, complex),
        tail[rough].conj() / height,
        np.float64(exponential),
        distances[min(max(_beyond(size > 0), fine), usable - 1)],
        distances[fine] - feature,
        units,
        anchor_graph(name, balanced, order, k),
    )


def centre(x: HostArray, samples: HostArray, length: float) -> float:
    """A place amid the variation of A, from samples at ascending x on the whole line."""
    finite = np.isfinite(samples).all(axis=(1, 2))
    changes = abs(np.diff(samples[finite], axis=0))
    total = np.cumsum((changes / np.maximum(changes.sum(axis=0), TINY)).sum(axis=(1, 2)))
    if not total.size or not total[-1]:
        raise ProblemError(
            "A is the same wherever it was sampled, so nothing scatters the waves. If it has a narrow feature far from "
            "0, shift x, or declare an Interface there."
        )
    middle = x[finite][np.searchsorted(total, total[-1] / 2)]
    return float(middle) if abs(middle) > length / 4 else 0.0
