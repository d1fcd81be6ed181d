"""Pseudo-arclength continuation on curves that are known exactly."""

import itertools

import numpy as np
import pytest
import scipy

from jaxevans.roots.arclength import Arc, Status, StepFailed, Zeros, locate

CIRCLE = Zeros(lambda x: (np.array([x @ x - 1]), 2 * x[None]))


def around(bounds=None, curve=CIRCLE):
    arc = Arc(curve, curve.start(np.array([1.0, 0.0]), np.array([0.0, 1.0]), np.ones(2)), bounds)
    return arc, np.array([point.x for point in itertools.islice(arc, 500)])


def folds(curve, points):
    pairs = [(a, b) for a, b in itertools.pairwise(points) if a.tangent[-1] * b.tangent[-1] < 0]
    return [locate(curve, a, b, lambda point: point.tangent[-1], 1e-11) for a, b in pairs]


@pytest.mark.parametrize("bounds", [None, [[-1], [1]]], ids=["free", "touching its bounds"])
def test_a_circle_closes_after_one_turn(bounds):
    arc, x = around(bounds)
    assert arc.status is Status.CLOSED and arc.points[-1] is arc.points[0]
    np.testing.assert_allclose(np.hypot(*x.T), 1, atol=1e-12)
    assert np.unwrap(np.angle(x @ [1, 1j]))[-1] == pytest.approx(2 * np.pi)


def test_folds_are_located_within_their_stated_distance():
    found = folds(CIRCLE, around()[0].points)
    assert [round(point.x[1]) for point, _ in found] == [1, -1]
    assert all(abs(point.x[0]) <= distance + 1e-15 and distance <= 1e-11 for point, distance in found)


def test_an_arc_lands_on_a_bound_and_goes_on_when_that_is_moved():
    arc, x = around([[-2], [0.6]])
    assert (arc.status, arc.bound, x[-1, 1]) == (Status.BOUND, (1, 0), 0.6) and x[-1, 0] == pytest.approx(0.8)
    arc.bounds = np.array([[-0.6], [2]])
    np.testing.assert_allclose(list(arc)[-1].x, [-0.8, -0.6])


def test_an_arc_stalls_where_the_equations_end_and_keeps_the_failure():
    class Undefined(StepFailed):
        pass

    def residual(x):
        if x[1] > 0.5:
            raise Undefined()
        return CIRCLE.residual(x)

    arc, x = around(curve=Zeros(residual))
    assert arc.status is Status.STALLED and isinstance(arc.failure, Undefined) and 0 <= 0.5 - x[-1, 1] < 1e-7


def test_a_large_sparse_system_goes_round_bratus_fold():
    n = 400
    second = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2

    def residual(x):
        source = np.exp(x[:-1])
        jacobian = scipy.sparse.hstack([second + scipy.sparse.diags_array(x[-1] * source), source[:, None]])
        return second @ x[:-1] + x[-1] * source, jacobian

    curve = Zeros(residual)
    arc = Arc(curve, curve.start(np.zeros(n + 1), np.eye(n + 1)[-1], np.append(np.full(n, 2 * n**0.5), 3)), [[0], [4]])
    points = list(itertools.takewhile(lambda point: point.x[:-1].max() < 4, arc))
    ((fold, _),) = folds(curve, points)
    assert fold.x[-1] == pytest.approx(3.513830719125, abs=2e-5)  # the differences have an error of about 1.1e-5
