"""Giving located zeros their errors, and refining the mesh until those meet the tolerance."""

import numpy as np

from jaxevans.errors import ConvergenceError
from jaxevans.spectrum.locate import Cluster, Locator, circle_samples, mean_root, separations
from jaxevans.spectrum.newton import ROUNDING
from jaxevans.spectrum.refine import tightened
from jaxevans.spectrum.regions import Circle
from jaxevans.spectrum.sampler import Sampler, scale

_COMPASS = np.exp(1j * (0.7 + np.pi / 2 * np.arange(4))) * [1, 0.83, 1.19, 0.71]
_APART = 4  # clusters count as distinct when this many times their radii fit between them


def _centres(clusters: list[Cluster]) -> np.ndarray:
    return np.array([cluster.centre for cluster in clusters], complex)


def _noise(sampler: Sampler, lam: np.ndarray, room: np.ndarray) -> np.ndarray:
    """How far rounding moves each simple root: the scatter of Newton's steps from points just round it."""
    distance, noise = 1e-12 * scale(lam), np.full(len(lam), np.nan)
    while (todo := np.isnan(noise)).any():
        points = lam[todo, None] + distance[todo, None] * _COMPASS
        steps = sampler.evaluate(points.ravel())[0].reshape(points.shape)
        scatter = abs(points + steps - lam[todo, None]).max(axis=1)
        # Inside the noise the steps do not point back, and tell nothing of its size.
        hopeless = np.where(distance[todo] > room[todo] / 30, room[todo] / 2, np.nan)
        noise[todo] = np.where(scatter < 0.1 * distance[todo], scatter, hopeless)
        distance = 10 * distance
    return noise


def _certain_radius(sampler: Sampler, cluster: Cluster, room: float) -> float:
    """The radius of a circle that holds the cluster on both meshes, or `room` if there is none."""
    radius = cluster.radius
    while radius < room:
        if circle_samples(sampler, Circle(cluster.centre, radius), cluster.multiplicity, confirmed=True):
            return radius
        radius *= 3
    return room


def _with_errors(
    sampler: Sampler, clusters: list[Cluster], others: list[Cluster], tol: float, reach: float
) -> list[Cluster]:
    """The clusters, with radii that also cover the errors of the mesh, the cut-off and rounding."""
    room = np.minimum(separations(_centres(clusters + others))[: len(clusters)], reach)
    lam, simple = _centres(clusters), np.array([cluster.multiplicity == 1 for cluster in clusters])
    radii = np.array([cluster.radius for cluster in clusters])
    if simple.any():
        shift = np.nan_to_num(abs(sampler.evaluate(lam[simple], sampler.rough)[0]), nan=np.inf)
        errors = 2 * shift + 3 * _noise(sampler, lam[simple], room[simple]) + ROUNDING * scale(lam[simple])
        radii[simple] = np.minimum(
            np.where(radii[simple] > 1e-13 * scale(lam[simple]), radii[simple], 0) + errors, reach
        )
    for index in np.flatnonzero(~simple):
        radii[index] = _certain_radius(sampler, clusters[index], max(room[index] / 2, radii[index]))
    if sampler.level > 3 * tol:  # a faint, narrow feature of A may lie between the samples of both meshes
        radii = np.maximum(radii, np.minimum(sampler.level / 2 * scale(lam), reach))
    return [cluster._replace(radius=float(radius)) for cluster, radius in zip(clusters, radii)]


def _merged(sampler: Sampler, clusters: list[Cluster], tol: float) -> list[Cluster]:
    """Joins clusters whose errors do not keep them apart, the nearest first."""
    clusters = list(clusters)
    while len(clusters) > 1:
        lam, radii = _centres(clusters), np.array([cluster.radius for cluster in clusters])
        distances = abs(lam[:, None] - lam) + np.diag(np.full(len(lam), np.inf))
        touching = distances < np.maximum(_APART * (radii[:, None] + radii), tol * scale(lam) / 2)
        if not touching.any():
            break
        pair = np.unravel_index(np.argmin(np.where(touching, distances, np.inf)), distances.shape)
        members = [clusters.pop(index) for index in sorted(map(int, pair), reverse=True)]
        count = sum(member.multiplicity for member in members)
        centre = sum(member.centre * member.multiplicity for member in members) / count
        spread = max(abs(member.centre - centre) for member in members)
        bound = max(abs(member.centre - centre) + member.radius for member in members)
        # Newton's step overstates how far the mesh moves the parts of a multiple root. A circle measures it.
        room = min([bound, *(0.9 * abs(other.centre - centre) for other in clusters)])
        radius = _certain_radius(sampler, Cluster(centre, count, max(2 * spread, 4e-12 * scale(centre))), room)
        clusters.append(Cluster(centre, count, radius if radius < room else bound))
    return clusters


def _relocated(sampler: Sampler, clusters: list[Cluster], tol: float) -> list[Cluster] | None:
    """The same zeros on a new mesh, or None if one is not within its old error."""
    simple = [cluster for cluster in clusters if cluster.multiplicity == 1]
    found = []
    if simple:
        lam, steps = sampler.newton(_centres(simple), _APART * np.array([cluster.radius for cluster in simple]))
        if not np.isfinite(steps).all():
            return None
        found = [Cluster(complex(z), 1, float(step)) for z, step in zip(lam, steps)]
    for cluster in clusters:
        if cluster.multiplicity > 1:
            circle = circle_samples(sampler, Circle(cluster.centre, 2 * cluster.radius), cluster.multiplicity)
            found += Locator(sampler, tol).roots(circle[0]) if circle else [cluster]
    return found


def _recentred(sampler: Sampler, cluster: Cluster, room: float) -> Cluster:
    """The mean of a multiple root is well conditioned, if it is taken on a circle far outside the noise."""
    radius = min(room / 3, 1e-2 * scale(cluster.centre), 1e5 * cluster.radius)
    if cluster.multiplicity == 1 or radius < 3 * cluster.radius:
        return cluster
    found = circle_samples(sampler, Circle(cluster.centre, radius), cluster.multiplicity)
    centre = mean_root(found[1], cluster.multiplicity) if found else cluster.centre
    shift = abs(centre - cluster.centre)
    return Cluster(centre, cluster.multiplicity, cluster.radius + shift) if shift < cluster.radius else cluster


def certified(sampler: Sampler, clusters: list[Cluster], tol: float, reach: float) -> tuple[list[Cluster], Sampler]:
    """The zeros with their errors as radii, and the last sampler. No error is taken to exceed `reach`."""

    def excess(cluster: Cluster) -> float:
        return cluster.radius / (max(tol, 2 * ROUNDING) * scale(cluster.centre))

    if not clusters:
        return [], sampler
    clusters = _merged(sampler, _with_errors(sampler, clusters, [], tol, reach), tol)
    lams, doubted = _centres(clusters), False
    while unfinished := [cluster for cluster in clusters if excess(cluster) > 1]:
        finished = [cluster for cluster in clusters if excess(cluster) <= 1]
        worst = max(excess(cluster) ** cluster.multiplicity for cluster in unfinished)
        level = tightened(sampler.level, min(worst, 1e9))
        if all(cluster.multiplicity > 1 for cluster in unfinished):
            level = max(level, 1e-13)  # beyond this, rounding spreads a multiple root further than the mesh does
        if level > sampler.level / 2:
            break
        try:
            finer = sampler.remeshed(lams, level)
        except ConvergenceError:
            break  # the errors so far stand
        if (found := _relocated(finer, unfinished, tol)) is None:
            if doubted:
                raise ConvergenceError(
                    "An eigenvalue moves by more than its error as the mesh is refined. Is A smooth?"
                )
            # An error was too hopeful, so all that are still open get the benefit of the doubt.
            wider = [cluster._replace(radius=min(30 * cluster.radius, reach)) for cluster in unfinished]
            clusters, doubted = _merged(sampler, finished + wider, tol), True
            continue
        sampler, clusters = finer, _merged(finer, finished + _with_errors(finer, found, finished, tol, reach), tol)
    room = np.minimum(separations(_centres(clusters)), reach)
    return [_recentred(sampler, cluster, space) for cluster, space in zip(clusters, room)], sampler
