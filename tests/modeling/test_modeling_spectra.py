"""Whole spectra and eigenfunctions of problems with coupled ends."""

import numpy as np
from test_coupling import ANTIPERIODIC, PERIODIC, mathieu

import jaxevans as je


def test_coupled_ends_with_defective_eigenvalues():
    """y'' = λy with y(0) = 0 and y'(π) = y'(0), so that D is a multiple of cosh(π√λ) - 1."""
    problem = je.coupled(lambda x, lam, p: [[0, 1], [lam, 0]], (0, np.pi), [[1, 0], [0, 1]], [[0, 0], [0, -1]])
    found = je.eigenvalues(problem, je.Rectangle(-40 - 1j, 1 + 1j))
    order = np.argsort(np.real(found.values))
    np.testing.assert_allclose(np.asarray(found.values)[order], [-36, -16, -4, 0], atol=1e-8)
    assert np.asarray(found.multiplicities)[order].tolist() == [2, 2, 2, 1]


def test_mathieu_spectra_are_complete():
    for phase, expected in ((0, PERIODIC), (np.pi, ANTIPERIODIC)):
        found = je.eigenvalues(je.periodic(mathieu, (0, np.pi), {"q": 5}, phase), je.Rectangle(-10 - 1j, 20 + 1j))
        np.testing.assert_allclose(np.sort_complex(found.values), expected, rtol=1e-9)


def test_a_bloch_wave_has_only_the_stated_components():
    k, x = 1 / np.pi, np.linspace(0, np.pi, 7)
    wave = np.asarray(je.eigenfunction(je.periodic(mathieu, (0, np.pi), {"q": 0}, phase=1), k**2)(x))
    np.testing.assert_allclose(wave / wave[0, 0], np.outer(np.exp(1j * k * x), [1, 1j * k]), atol=1e-8)
