"""Giving located zeros their errors, and finding them again on a better version of the function."""

import numpy as np

from jaxevans.roots.counting import DISTINCT, Function, SimpleRoots, mean_root, poles_at, repulsion, round_circle
from jaxevans.roots.locate import CLOSEST, Cluster, Locator
from jaxevans.roots.newton import mesh_error, polish
from jaxevans.roots.partition import NEAR
from jaxevans.roots.regions import WHOLE, Circle

# Noise is measured at three offsets round a root. Their lengths differ, so that they do not round alike.
_COMPASS = np.exp(1j * (0.7 + 2 * np.pi / 3 * np.arange(3))) * [1, 0.83, 1.19]
# Rounding errors that are made once for all λ, as in a series, do not scatter, and so cannot be measured. They are
# taken to be at most this many times those that do.
_NOISE_FACTOR = 10
_APART = 4  # Clusters count as distinct when this many times their radii fit between them.


def centres(clusters: list[Cluster]) -> np.ndarray:
    return np.array([cluster.centre for cluster in clusters], complex)


def _distances(lam: np.ndarray) -> np.ndarray:
    """The distances between all pairs of λ, with infinity on the diagonal."""
    return abs(lam[:, None] - lam) + np.diag(np.full(len(lam), np.inf))


def _noise(f: Function, lam: np.ndarray, room: np.ndarray) -> np.ndarray:
    """How far rounding moves each simple root: the scatter of Newton's steps from points just round it."""
    distance, noise = np.minimum(1e-11 * f.tolerance.rounding_scale(lam), room / 300), np.full(len(lam), np.nan)
    while (todo := np.isnan(noise)).any():
        offsets = distance[todo, None] * _COMPASS
        slopes = f.slope((lam[todo, None] + offsets).ravel()).reshape(offsets.shape)
        # The other roots add a nearly constant term to f'/f, which would pass for noise at the greater distances.
        trend = (slopes - 1 / offsets).mean(axis=1, keepdims=True)
        scatter = abs(offsets - 1 / (slopes - trend)).max(axis=1)
        # Inside the noise the steps do not point back, and tell nothing of its size.
        hopeless = np.where(distance[todo] < room[todo] / 10, np.nan, room[todo] / 6)
        noise[todo] = np.where(scatter < 0.1 * distance[todo], scatter, hopeless)
        distance = np.minimum(10 * distance, room / 10)
    return noise


def _certain_radius(f: Function, cluster: Cluster, room: float) -> float:
    """The radius of a circle that holds the cluster on both versions of f, or `room` if there is none."""
    radius = cluster.radius
    while radius < room:
        if round_circle(f, Circle(cluster.centre, radius), cluster.multiplicity):
            return radius
        radius *= 3
    return room


def _followed(f: Function, lam: np.ndarray, fixed: list[Cluster], reach: float) -> np.ndarray:
    """How far each simple root moves on the rough version, or NaN if it cannot be followed there.

    One Newton step measures only a move that is short beside the distance to the next root. For a longer one the
    iteration is carried through, with the roots repelling each other, and with the `fixed` ones divided out.
    """
    poles = np.repeat(centres(fixed), [cluster.multiplicity for cluster in fixed])

    def steps(z: np.ndarray, active: np.ndarray) -> np.ndarray:
        return -1 / (f.slope(z[active], True) - poles_at(z[active], poles) - repulsion(z)[active])

    found = polish(steps, lam, reach, 1e-6 * f.tolerance.size(lam), patience=4)
    return np.where(found.simple, found.value - lam, np.nan)


def with_errors(f: Function, clusters: list[Cluster], others: list[Cluster], reach: float) -> list[Cluster]:
    """The clusters, with radii that also cover the errors of f and of rounding, joined with the finished `others`."""
    room = _distances(centres(clusters + others)).min(axis=1, initial=reach)[: len(clusters)]
    lam, simple = centres(clusters), np.array([cluster.multiplicity == 1 for cluster in clusters], bool)
    radii = np.array([cluster.radius for cluster in clusters], float)
    moves, noise, shifts = np.zeros(len(lam)), np.zeros(len(lam)), np.full(len(lam), np.nan, complex)
    if simple.any():
        moves[simple] = np.nan_to_num(abs(1 / f.slope(lam[simple], True)), nan=np.inf)
        noise[simple] = _noise(f, lam[simple], room[simple])
    far = (_APART * mesh_error(moves) > room) & (room > np.maximum(NEAR * f.tolerance.size(lam), DISTINCT * noise))
    if far.any():
        shifts[far] = _followed(f, lam[far], [c for c, own in zip(clusters, far) if not own] + others, reach)
        moves = np.where(np.isnan(shifts), moves, abs(shifts))
    errors = radii + mesh_error(moves) + _NOISE_FACTOR * noise + f.tolerance.rounding(lam)
    radii[simple] = np.minimum(errors[simple], reach)
    for index in np.flatnonzero(~simple):
        radii[index] = _certain_radius(f, clusters[index], max(room[index] / 2, radii[index]))
    # Newton's step says little where it failed to polish the root, or would swallow a neighbour. A circle measures it.
    unpolished = np.array([cluster.radius for cluster in clusters]) > f.tolerance.allowed(lam)
    for index in np.flatnonzero(simple & (unpolished | (_APART * radii > room))):
        least = max(clusters[index].radius, CLOSEST * f.tolerance.rounding_scale(lam[index]))
        most = min(radii[index], room[index] / _APART)
        if (radius := _certain_radius(f, Cluster(lam[index], 1, least), most)) < most:
            radii[index] = radius
    return _merged(f, others + [Cluster(*c[:2], float(r), shift) for c, r, shift in zip(clusters, radii, shifts)])


def _touching(f: Function, clusters: list[Cluster]) -> np.ndarray:
    """Which pairs of clusters their errors do not keep apart."""
    lam, radii = centres(clusters), np.array([cluster.radius for cluster in clusters])
    distances, wider, sharper = _distances(lam), np.maximum.outer(radii, radii), np.minimum.outer(radii, radii)
    # One wide error must not swallow the well-determined roots round it. Only close to its centre may such a root be
    # a part of the same multiple root, which a symmetry holds in place while errors move the other parts.
    parted = (distances > _APART**2 * sharper) & (distances > np.minimum(wider, NEAR * f.tolerance.size(lam)))
    # Two roots with wide errors are still distinct if they move together, so that the gap between them is known.
    shifts = np.array([cluster.shift for cluster in clusters], complex)
    parted |= mesh_error(shifts[:, None] - shifts) < distances
    return ((distances < _APART * (wider + sharper)) & ~parted) | (distances < f.tolerance.allowed(lam) / 2)


def _merged(f: Function, clusters: list[Cluster]) -> list[Cluster]:
    """Joins clusters whose errors do not keep them apart, the nearest first."""
    while len(clusters) > 1:
        distances, touching = _distances(centres(clusters)), _touching(f, clusters)
        if not touching.any():
            break
        pair = np.unravel_index(np.argmin(np.where(touching, distances, np.inf)), distances.shape)
        members = [clusters.pop(index) for index in sorted(map(int, pair), reverse=True)]
        count = sum(member.multiplicity for member in members)
        centre = sum(member.centre * member.multiplicity for member in members) / count
        spread = max(abs(member.centre - centre) for member in members)
        bound = max(abs(member.centre - centre) + member.radius for member in members)
        # Newton's step overstates how far an error moves the parts of a multiple root. A circle measures it.
        room = min([bound, *(0.9 * abs(other.centre - centre) for other in clusters)])
        least = max(2 * spread, CLOSEST * f.tolerance.rounding_scale(centre))
        radius = _certain_radius(f, Cluster(centre, count, least), room)
        clusters.append(Cluster(centre, count, radius if radius < room else bound))
    return clusters


def relocated(f: Function, clusters: list[Cluster]) -> tuple[list[Cluster], list[Cluster]]:
    """The same zeros on a better version of f, and the simple ones that are not within their old errors there."""
    simple, found, missing = [cluster for cluster in clusters if cluster.multiplicity == 1], [], []
    rest = [cluster for cluster in clusters if cluster.multiplicity > 1]
    if simple:
        guess, reach = centres(simple), _APART * np.array([cluster.radius for cluster in simple])
        lam, remaining, _ = polish(
            lambda lam, active: -1 / f.slope(lam[active]), guess, reach, f.tolerance.rounding(guess)
        )
        found = [Cluster(complex(z), 1, float(step)) for z, step in zip(lam, remaining) if np.isfinite(step)]
        rest += [cluster for cluster, step in zip(simple, remaining) if not np.isfinite(step)]
    for cluster in rest:
        locator = Locator()
        if contours := round_circle(f, Circle(cluster.centre, 2 * cluster.radius), cluster.multiplicity, None, False):
            locator.locate(contours, [WHOLE])
        elif cluster.multiplicity == 1:
            missing.append(cluster)
            continue
        found += [*simple_clusters(contours.known), *locator.clusters] if contours and not locator.lost else [cluster]
    return found, missing


def simple_clusters(known: SimpleRoots) -> list[Cluster]:
    return [Cluster(complex(z), 1, float(step)) for z, step in zip(known.values, known.remaining)]


def recentred(f: Function, clusters: list[Cluster], reach: float) -> list[Cluster]:
    """The mean of a multiple root is well conditioned, if it is taken on a circle far outside the noise."""

    def one(cluster: Cluster, room: float) -> Cluster:
        radius = min(room / 3, 0.1 * f.tolerance.size(cluster.centre), 1e5 * cluster.radius)
        if cluster.multiplicity == 1 or radius < 3 * cluster.radius:
            return cluster
        found = round_circle(f, Circle(cluster.centre, radius), cluster.multiplicity, None, False)
        centre = mean_root(found.round(WHOLE), cluster.multiplicity) if found else cluster.centre
        shift = abs(centre - cluster.centre)
        return Cluster(centre, cluster.multiplicity, cluster.radius + shift) if shift < cluster.radius else cluster

    return list(map(one, clusters, _distances(centres(clusters)).min(axis=1, initial=reach)))
