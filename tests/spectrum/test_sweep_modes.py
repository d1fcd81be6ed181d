"""A sweep shows its parameters, and says where it has changed mode."""

import warnings

import numpy as np
import pytest
from problems import well

import jaxevans as je


def _hinged(x, lam, p):
    """-(1 + ∂²)²u + 0.1u = λu on [0, L], in units of L."""
    length = p["L"]
    return [[0, length, 0, 0], [0, 0, length, 0], [0, 0, 0, length], [length * (-0.9 - lam), 0, -2 * length, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 10])  # with four, each point is on the next mode, and all the values are equal
def test_a_change_of_mode_is_marked_where_it_happens(count):
    hinge, lengths = je.Wall([[1, 0, 0, 0], [0, 0, 1, 0]]), np.linspace(3, 12, count)
    with pytest.warns(je.AccuracyWarning, match="different modes.*L = "):
        result = je.sweep(je.Problem(_hinged, (0, 1), hinge, hinge, {"L": 3}), 0.09, {"L": lengths})
    exact = 0.1 - (1 - (np.arange(1, 9)[:, None] * np.pi / lengths) ** 2) ** 2
    modes = abs(exact - np.asarray(result.value)).argmin(axis=0)
    assert result.value == pytest.approx(exact[modes, np.arange(count)], abs=1e-9)
    assert list(result.switches) == [False, *(np.diff(modes) != 0)]
    header, first = repr(result).splitlines()[1:3]
    assert (header.split()[0], first.split()[0]) == ("L", "3") and "another mode" in repr(result)


@pytest.mark.slow
def test_one_mode_for_each_guess_raises_no_alarm():
    depths = np.array([19.0, 20.0, 22.0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = je.sweep(well(), np.array([[-16.0], [-9.0]]), {"depth": depths})
    s = (np.sqrt(1 + 4 * depths) - 1) / 2
    np.testing.assert_allclose(result.value, [-(s**2), -((s - 1) ** 2)], atol=1e-9)
    assert not result.switches.any() and result.params["depth"].shape == (2, 3)
