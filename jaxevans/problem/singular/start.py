"""Where the integration starts at a singular end, and from which subspace. All on the host, in NumPy.

In sheared variables the matrix has a limit, or else grows, and the principal solutions decay towards the end. They
start in that matrix's invariant subspace. What this neglects falls as a power of the distance, and dies out further as
the integration moves away from the end.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import AnyArray, HostArray
from jaxevans.problem.singular.principal import OSCILLATES, UNDECIDED, Choice, Conditions, choose
from jaxevans.problem.singular.solutions import (
    NEGLIGIBLE,
    SAME,
    Singularity,
    Unresolved,
    clusters,
    laplacian,
    orders_of,
    spectral_projector,
)

# The error left by the start, and the factors e of growth that are spent on it at most: fine, and then rough.
_TARGETS, _BUDGETS = (1e-15, 1e-13), (150, 120)
_TOLERABLE = 1e-9  # the greatest error that is accepted if the samples end before the target is reached
# The relative rounding in a sheared sample. A factor 2ᵉ errs by about e·EPS, and e reaches several hundred.
_SHEAR_NOISE = 5e-14
_MARGIN = math.log(100)  # solutions may vary this much faster than at the anchor, as high modes do
_MOST_SHORTENING = 0.15  # the greatest share of the depth by which the rough version stops short
_LONGEST_CHAIN = 3  # the most principal solutions that can share an exponent by powers of log d
# An eigenfunction is known to about the first of these. It is extrapolated where a shear magnifies that to the second,
# but not from beyond the third, as a part of the stretch.
_NOISE, _VISIBLE, _FARTHEST = 1e-13, 1e-9, 1e-2
_NEARLY_LEADING = 0.9  # the part of an irregular end's rank from which a term in λ counts


class Start(NamedTuple):
    """Arrays whose shapes depend only on n, the number k of solutions kept, and the number m of the user's rows."""

    shear: HostArray  # (n,): the powers σ in Y = d^σ Z
    depths: HostArray  # (2,): -log of the distance at which it starts, fine and rough
    growth: HostArray  # log of the factor by which the principal subspace grows from there
    moves: HostArray  # whether the principal solutions' leading terms depend on λ
    # The subspace is the kernel of `selection @ annihilator(limit, ...)`, and of `mixing @ rows @ limits`.
    limit: HostArray  # (n, n), in balanced units
    units: HostArray  # (n,)
    above: HostArray  # (n, n): the projector on the exponents that are wholly kept
    cluster: HostArray  # (n, n): on a multiple exponent that is partly kept
    chain: HostArray  # (_LONGEST_CHAIN,): 1 for the number of its powers of log d that are kept
    shared: HostArray  # how many of the kept solutions have that exponent
    selection: HostArray  # (n - k, n)
    pivots: HostArray  # (n, n - k): the columns in which the rows are the identity
    mixing: HostArray  # (n - k, m)
    # For derivatives.
    probe: HostArray  # log of the distance at which the limit is differentiated
    critical: HostArray  # (n, n): the entries whose orders fix the shear
    response: HostArray  # (n, n): the shear's change, from the change in the sum of those orders into each component
    # For eigenfunctions.
    reach: HostArray  # (n,): log of the distance below which each component is extrapolated
    orders: HostArray  # (n,): the power of the distance that it then follows, unless that must be measured
    measured: HostArray  # whether it must


def blank(n: int, k: int, m: int) -> Start:
    """NaN in the shapes of a `Start`."""
    vectors, squares = [(n,), (2,), (), ()], [(n, n), (n,), (n, n), (n, n), (_LONGEST_CHAIN,), (), (n - k, n)]
    shapes = [*vectors, *squares, (n, n - k), (n - k, m), (), (n, n), (n, n), (n,), (n,), ()]
    kinds = [
        complex if name in ("growth", "limit", "above", "cluster", "selection") else float for name in Start._fields
    ]
    return Start(*(np.full(shape, np.nan, kind) for shape, kind in zip(shapes, kinds)))


def annihilator(
    xp: ModuleType, limit: AnyArray, above: AnyArray, cluster: AnyArray, chain: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """A matrix whose kernel is the kept subspace, and the multiple exponent.

    Rounding splits a multiple exponent by its square root, but leaves the mean alone.
    """
    identity, exponent = xp.eye(len(limit)), xp.trace(limit @ cluster) / xp.maximum(xp.trace(cluster).real, 1)
    nilpotent, power = (limit - exponent * identity) @ cluster, 0 * identity
    for weight in chain[::-1]:
        power = nilpotent @ (weight * identity + power)
    return identity - above - cluster + power, exponent


def wall_rows(
    xp: ModuleType, start: Start, limit: AnyArray, project: Callable[[AnyArray, AnyArray], AnyArray]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The rows that keep the subspace, the map to the limits of Y, and the sum of the kept exponents."""
    above, cluster = project(limit, start.above), project(limit, start.cluster)
    kernel, exponent = annihilator(xp, limit, above, cluster, start.chain)
    rows = start.selection @ kernel / start.units[None]
    rows = xp.linalg.solve(rows @ start.pivots + xp.diag(start.mixing.sum(axis=1)), rows)
    limits = ((abs(start.shear) < SAME) * start.units)[:, None] * cluster / start.units[None]
    return rows, limits, xp.trace(limit @ above) + start.shared * exponent


def _split(limit: HostArray, choice: Choice) -> tuple[HostArray, HostArray, HostArray]:
    """`above`, `cluster` and `chain`, for the subspace of the greatest exponents."""
    values, count = np.linalg.eigvals(limit), len(choice.kept)
    values = values[np.argsort(-values.real)]
    size = max(float(np.linalg.norm(limit)), 1.0 if len(choice.imposed) else 0.0)
    kept = np.arange(len(values)) < count
    if len(choice.imposed):
        shared = abs(values) < SAME * size
    else:
        shared = next((mask for mask in clusters(values, size) if mask[kept].any() and mask[~kept].any()), kept & False)
    if 0 < count < len(values) and not shared.any():
        gap = values[count - 1] - values[count]
        if gap.real <= NEGLIGIBLE * abs(gap):
            raise Unresolved(OSCILLATES)
    above, cluster = (spectral_projector(limit, values, mask) for mask in (kept & ~shared, shared))
    for chain in np.eye(_LONGEST_CHAIN):
        kernel = annihilator(np, limit, above, cluster, chain)[0] @ cluster
        tolerance = NEGLIGIBLE * size ** (1 + chain.argmax())
        if np.linalg.matrix_rank(kernel, tol=tolerance) == (shared & ~kept).sum():
            return above, cluster, chain
    raise Unresolved(UNDECIDED)


def _depths(s: HostArray, residuals: HostArray, gaps: HostArray) -> HostArray:
    """The fine and the rough depth, from what a start at each -s would neglect, and how fast that dies out."""
    spent = _integral(gaps, s)
    errors = np.maximum.accumulate((np.log(np.clip(residuals, _TARGETS[0] / 10, 1)) - spent)[::-1])[::-1]
    last = s[-1] * (1 - _MOST_SHORTENING)  # the last rung stands for the limit, so its own residual is zero
    if np.interp(last, s, errors) > math.log(_TOLERABLE):
        raise Unresolved(
            "has solutions that part from each other too slowly to be told apart in double precision. Change the "
            "variable so that the coefficients approach powers of the distance faster, or stop short of the end."
        )
    wanted = [np.interp(-math.log(target), -errors, s) + _MARGIN for target in _TARGETS]
    fine, rough = np.minimum(np.minimum(wanted, np.interp(_BUDGETS, spent, s, right=np.inf)), [s[-1], last])
    return np.array([fine, max(rough, fine * (1 - _MOST_SHORTENING))])


def _integral(rates: HostArray, s: HostArray) -> HostArray:
    """The rates integrated in s from the first rung, by geometric means. These suit powers of d, and err low."""
    return np.r_[0, np.cumsum(np.sqrt(abs(rates[1:] * rates[:-1])) * np.diff(s))]


def _dependence(
    end: Singularity, shear: HostArray, slope: HostArray, basis: HostArray, count: int
) -> tuple[bool, bool]:
    """Whether the kept subspace turns with λ, and whether the exponents move, by the leading part of dA/dλ."""
    orders = orders_of(abs(end.samples[2])) + shear - shear[:, None]
    # Beside an irregular end's other terms, one that is only just smaller at the last rung still matters.
    slope = basis.conj().T @ np.where(orders < SAME - end.rank * _NEARLY_LEADING, slope, 0) @ basis
    blocks = slope[:count, :count], slope[count:, count:]
    size = NEGLIGIBLE * np.linalg.norm(slope)
    return bool(np.linalg.norm(slope[count:, :count]) > size), any(abs(np.trace(block)) > size for block in blocks)


def start_of(end: Singularity, rows: Conditions, k: int) -> Start:
    """The start for the k smallest solutions that meet the rows."""
    from scipy.linalg import qr

    choice, n = choose(end, rows, k), end.n
    samples, count, s = end.sheared(choice.shear), len(choice.kept), -math.log(2) * end.rungs
    limit = samples[0, -1]
    above, cluster, chain = _split(limit, choice)
    kernel, exponent = annihilator(np, limit, above, cluster, chain)
    left, singular, right = np.linalg.svd(kernel)
    basis = right[::-1].conj().T  # the kept subspace comes first
    turns, shifts = _dependence(end, choice.shear, samples[2, -1], basis, count)
    moves = (turns or shifts) and 0 < k < n
    if moves and cluster.any():
        raise Unresolved(
            "has a repeated exponent, or conditions, on solutions whose leading terms depend on λ. If the exponents "
            "meet only at the anchor, pass another. Otherwise take components of Y that are free of that dependence."
        )

    exponents = np.sort(np.linalg.eigvals(samples[0]), axis=1)[:, ::-1]
    gaps = (exponents[:, k - 1] - exponents[:, k]).real if 0 < k < n else np.ones(len(s))
    settled = 0.0 if cluster.any() else gaps[-1]
    gaps = np.minimum(gaps, settled)
    residuals = _residuals(samples, basis, count, moves, len(choice.imposed) > 0)
    # Exponents that move may come together at another λ, and then nothing dies out.
    fading = gaps * (end.irregular or not shifts)
    depths = _depths(s, residuals, fading) if 0 < k < n else _MARGIN * np.array([8.0, 7.0])
    shared = k - np.trace(above).real.round()
    growth = (np.trace(limit @ above) + shared * exponent) * depths[0]
    if end.irregular:
        growth = np.interp(depths[0], s, _integral(exponents[:, :k].sum(axis=1), s))

    selection, pivots, mixing = np.zeros((n - k, n), complex), np.zeros((n, n - k)), np.zeros((n - k, len(rows.powers)))
    selection[: n - count] = (left[:, : n - count] / singular[: n - count]).conj().T
    columns = np.sort(qr(right[: n - count], pivoting=True)[2][: n - count]) if count < n else np.zeros(0, int)
    pivots[columns, np.arange(n - count)] = 1
    mixing[np.arange(n - count, n - k), choice.imposed] = 1
    critical = end.critical * (1 - np.eye(n)) * (not end.irregular) * (end.samples[0, -1] != 0)
    fields = (
        *(choice.shear, depths, growth, moves, limit, end.units, above, cluster, chain, shared),
        *(selection, pivots, mixing),
        # Next to a multiple exponent nothing dies out, so the derivative is taken closer in.
        *(-min(depths[0] * (2 if cluster.any() else 1), s[-2]), critical, np.linalg.pinv(laplacian(critical))),
        *_extrapolation(end, choice, depths[0], np.interp(depths[0], s, residuals), settled),
        end.irregular or shifts,
    )
    return Start(*(np.asarray(value, like.dtype) for value, like in zip(fields, blank(n, k, len(rows.powers)))))


def _residuals(samples: HostArray, basis: HostArray, count: int, moves: bool, imposed: bool) -> HostArray:
    """At each rung, how far the kept subspace is from invariant. The term in λ is measured by its own greatest size."""
    changes = samples - samples[:, -1:]
    if not moves:  # limits, on which rows are imposed, are moved by every term
        changes = (changes if imposed else basis[:, count:].conj().T @ changes) @ basis[:, :count]
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.linalg.norm(changes, axis=(2, 3)), nan=np.inf)
        sizes[sizes < _SHEAR_NOISE * np.linalg.norm(samples * (samples[:, -1:] != 0), axis=(2, 3))] = 0
    sizes[2] /= sizes[2, :8].max() or 1
    return sizes.max(axis=0)


def _extrapolation(
    end: Singularity, choice: Choice, depth: float, neglected: float, gap: float
) -> tuple[HostArray, HostArray]:
    """`reach` and `orders`. A component that cancels in the leading term, or is left out of it, is lost to noise."""
    if end.irregular or not choice.kept:
        return np.full(end.n, -depth), np.zeros(end.n)
    # The next term of a series in d may fill in a component that the leading term lacks.
    caps = [np.where(end.groups == s.group, np.maximum(s.powers + 1, 0), depth) for s in choice.kept]
    orders = np.min([*caps, *(s.orders for s in choice.kept)], axis=0)
    slowest = min(solution.powers[solution.group] - choice.shear[solution.group] for solution in choice.kept)
    s = np.linspace(-depth, max(math.log(_FARTHEST), -depth), 200)[:, None]
    scales = (choice.shear + slowest) * s - math.log(_VISIBLE)  # of the errors in each component, as logarithms
    visible = math.log(_NOISE) + scales > np.minimum(orders, 0) * s
    # What the start neglects is made small beside the component itself, so that its power of d comes out right.
    visible |= math.log(np.clip(neglected, _TARGETS[0], 1)) - gap * (s + depth) + scales > np.minimum(orders, 2) * s
    return np.where(visible, s, -depth).max(axis=0), np.round(orders / SAME) * SAME
