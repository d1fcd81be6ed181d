"""The root finder by itself, on functions given by their roots."""

import numpy as np
import pytest

from jaxevans.roots.certify import centres, with_errors
from jaxevans.roots.locate import Cluster
from jaxevans.roots.newton import search
from jaxevans.roots.partition import Partition, complement
from jaxevans.roots.regions import WHOLE, Circle, HalfDisk, Rectangle, bounding
from jaxevans.roots.singularities import Coefficients
from jaxevans.roots.tolerance import Tolerance
from jaxevans.roots.zeros import Enclosure


class Product:
    """exp(trend λ) Π (λ - root), whose rough version has its roots moved by `error`."""

    tolerance = Tolerance(1e-10, 1.0)
    up_to_a_factor = False

    def __init__(self, roots, trend=0, error=1e-13):
        self.roots, self.trend, self.error, self.calls = np.array(roots, complex), trend, error, 0

    def slope(self, lam, rough=False, shorter=True):
        self.calls += 1
        offsets = lam[:, None] - self.roots - rough * self.error
        return self.trend + (1 / np.where(offsets == 0, 1e-100, offsets)).sum(axis=1)


class OneFunction(Coefficients):
    chained, with_poles = 0, 1

    def __init__(self, function=lambda lam: lam):
        self.function = function

    def values(self, lam):
        return self.function(lam)[:, None]

    few_values = values

    def own_values(self, lam, index):
        return self.function(lam)


def located(f, region):
    enclosure = Enclosure(Partition(region, OneFunction(), 1.0), lambda outline: f, 1000)
    enclosure.count()
    return enclosure, enclosure.located()


def zeros(f, region):
    with np.errstate(all="ignore"):
        clusters, *rest = located(f, region)[1]
        assert not any(rest)
        return [cluster for cluster in with_errors(f, clusters, [], 10.0) if region.contains(cluster.centre)]


@pytest.mark.parametrize("seed", range(30))
def test_random_roots_with_a_trend(seed):
    rng = np.random.default_rng(seed)
    region = [Rectangle(-1 - 1j, 1 + 1j), Circle(0.1j, 1), HalfDisk(1.2, 0.01), Rectangle(-1 - 1e-3j, 1 + 1e-3j)][
        seed % 4
    ]
    roots = (rng.uniform(-1.3, 1.3, (rng.integers(40), 2)) @ [1, 1j * (1e-3 if seed % 4 == 3 else 1)]).tolist()
    roots += roots[:2] + [root + 1e-7 for root in roots[2:4]]
    found = zeros(Product(roots, 30 * np.exp(1j * seed)), region)
    inside = np.array(roots, complex)[region.contains(roots)]
    held = abs(centres(found)[:, None] - inside) <= np.array([cluster.radius for cluster in found])[:, None]
    assert held.sum(axis=1).tolist() == [cluster.multiplicity for cluster in found] and (held.sum(axis=0) == 1).all()
    assert len(found) == len(set(inside))


class Noisy(Product):
    """A `Product` whose relative error is 1 on the circle of radius `width` round `centre`, and falls outside it."""

    def __init__(self, roots, centre, width, seed):
        super().__init__(roots, error=0)
        self.centre, self.width, self.rng = centre, width, np.random.default_rng(seed)

    def slope(self, lam, rough=False, shorter=True):
        size = np.exp(np.minimum(20 * (1 - abs(lam - self.centre) / self.width), 10))
        value, change = size * (self.rng.normal(size=(2, len(lam), 2)) @ [1, 1j])
        return super().slope(lam) + len(self.roots) * change / (1 + value)


@pytest.mark.parametrize("seed", range(12))
def test_every_root_beside_a_patch_of_noise_is_found_and_the_rest_are_accounted_for(seed):
    rng = np.random.default_rng(seed)
    region, roots = [Rectangle(-1 - 1j, 1 + 1j), Circle(0, 1.2)][seed % 2], rng.uniform(-1.2, 1.2, (60, 2)) @ [1, 1j]
    f = Noisy(roots, rng.uniform(-1, 1, 2) @ [1, 1j], rng.uniform(0.1, 0.7), seed)
    with np.errstate(all="ignore"):
        enclosure, found = located(f, region)
        sharp = with_errors(f, found.clusters, [], 10.0)
    held = [abs(roots - cluster.centre) <= cluster.radius for cluster in sharp]
    assert [own.sum() for own in held] == [cluster.multiplicity for cluster in sharp] and not found.lost
    missing = roots[~np.any(held, axis=0) & region.contains(roots)]
    assert (abs(missing - f.centre) < 1.5 * f.width).all()
    uncounted = [cell.holds(enclosure.partition.region.coordinates(missing)) for cell in found.uncounted]
    missing = missing[~np.any([np.zeros(len(missing), bool), *uncounted], axis=0)]
    assert all(any(abs(root - c.centre) <= c.radius for c in found.blurred) for root in missing)
    for cluster in found.blurred:
        within = (abs(roots - cluster.centre) <= cluster.radius) & ~np.any(held, axis=0)
        assert len(missing) <= sum(c.multiplicity for c in found.blurred) and cluster.multiplicity <= within.sum()


def test_a_root_with_a_wide_error_does_not_swallow_its_neighbours():
    f = Product([-0.5, -0.3, 0, 0.1, 0.35, 0.6], error=np.array([0, 0, 0, 0.05, 0, 0]))
    found = with_errors(f, [Cluster(root, 1, 0.0) for root in f.roots + 1e-16], [], 10.0)
    assert [cluster.multiplicity for cluster in found] == [1] * 6
    assert [cluster.radius > 1e-12 for cluster in found] == [False, False, False, True, False, False]


def test_the_chart_of_a_disk_has_an_inverse():
    disk, w = Circle(1 - 2j, 3), np.random.default_rng(0).uniform(0, 1, (50, 2)) @ [1, 1j]
    np.testing.assert_allclose(disk.coordinates(disk.chart(w)[0]), w, atol=1e-12)


def test_many_roots_along_a_thin_box_take_few_batches():
    f = Product(np.arange(1, 400) ** 2)
    found = zeros(f, Rectangle(-1j, 300.5**2 + 1j))
    np.testing.assert_allclose(np.sort(centres(found).real), np.arange(1, 301) ** 2, rtol=1e-14)
    assert f.calls < 100


@pytest.mark.parametrize(
    ("function", "singular"),
    [
        (np.sqrt, np.linspace(-1, 0, 50)),
        (lambda lam: np.sqrt((lam - 0.2) / (lam - 0.3 - 0.1j)), np.linspace(0.2, 0.3 + 0.1j, 50)),
        (lambda lam: np.sqrt((lam - 0.5j) / (lam - 0.502j)), np.linspace(0.5j, 0.502j, 5)),
        (lambda lam: lam**3 + 1e-4 / (lam - 0.1) ** 2 + 1 / (lam + 0.5j), np.array([0.1, -0.5j])),
    ],
)
def test_cuts_and_poles_are_left_in_small_holes(function, singular):
    region = Rectangle(-1 - 1j, 1 + 1j)
    with np.errstate(all="ignore"):
        partition = Partition(region, OneFunction(function), 1.0)
    assert not any(cell.holds(region.coordinates(singular + 0j)).any() for cell in partition.cells)
    assert sum((high - low).real * (high - low).imag for low, high in partition.cells) > 0.995


@pytest.mark.parametrize("seed", range(5))
def test_the_complement_of_boxes_covers_the_rest_once(seed):
    rng = np.random.default_rng(seed)
    boxes = [bounding(pair) for pair in rng.uniform(-0.1, 1.1, (6, 2, 2)) @ [1, 1j]]
    points = rng.uniform(0, 1, (2000, 2)) @ [1, 1j]
    covered = sum(cell.holds(points) for cell in complement(WHOLE, boxes))
    np.testing.assert_array_equal(covered, ~np.any([box.holds(points) for box in boxes], axis=0))


def test_the_error_of_newtons_method_covers_the_rough_version():
    def evaluate(lam, rough):
        return -1 / f.slope(lam, rough), np.log(abs(lam[:, None] - f.roots)).sum(axis=1)

    f = Product([1, 1j, -2, -2], error=1e-9)
    with np.errstate(all="ignore"):
        roots = search(evaluate, np.array([1.2, 0.9j, -1.9]), f.tolerance, np.True_)
    assert roots.multiplicity.tolist() == [1, 1, 2] and (abs(roots.value - [1, 1j, -2]) < 1e-10).all()
    assert ((roots.error > 1e-9) & (roots.error < 1e-8)).all()
