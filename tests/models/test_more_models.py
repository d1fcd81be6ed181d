"""The gKdV, Burgers and Blasius models, each against a known number."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxevans as je
from jaxevans.models.blasius import GUESS as BLASIUS_GUESS
from jaxevans.models.blasius import _flow, blasius
from jaxevans.models.burgers import GUESS as BURGERS_GUESS
from jaxevans.models.burgers import burgers
from jaxevans.models.gkdv import GUESS as GKDV_GUESS
from jaxevans.models.gkdv import gkdv


def test_gkdv():
    # By shooting with SciPy's DOP853. The equation's scaling makes λ proportional to c^(3/2).
    assert abs(je.refine(gkdv(), GKDV_GUESS).value - 0.634507643483) < 1e-10
    assert abs(je.refine(gkdv(c=4), 5).value - 8 * 0.634507643483) < 1e-9


def test_burgers_has_the_translation_eigenvalue():
    assert abs(je.refine(burgers(), BURGERS_GUESS).value) < 1e-10
    assert abs(je.refine(burgers(3, 1, 0.1), 0.3).value) < 1e-10


def test_burgers_matrix_carries_an_exact_solution():
    # The Cole–Hopf transformation gives v = (exp(μx) sech(ax/2ν))′, where λ = νμ² - a²/4ν.
    a, nu, mu = 1.5, 0.7, 0.4 + 0.3j
    x, lam = np.linspace(-3, 3, 7), nu * mu**2 - a**2 / (4 * nu)

    def solution(x):
        w, v = jax.jvp(lambda x: jax.numpy.exp(mu * x) / jax.numpy.cosh(a * x / (2 * nu)), (x,), (np.ones(7),))
        return jax.numpy.stack([v, lam * w], axis=1)

    y, slope = jax.jit(lambda x: jax.jvp(solution, (x,), (np.ones(7),)))(x)
    assert_allclose(np.einsum("xij,xj->xi", burgers(4, 1, nu)._system.sample(x, lam), y), slope, atol=1e-13)


def test_blasius_flow():
    flow, y = _flow(), np.linspace(0, 20, 201)
    assert abs(flow(0.0, 1)[0] - 0.332057336215196) < 1e-11  # the published wall shear f″(0)
    assert_allclose(flow(y, 2)[:, 0], flow(y)[:, 1], rtol=0, atol=1e-9)


def test_blasius():
    assert abs(je.refine(blasius(), BLASIUS_GUESS).value - (0.3641229 + 0.0079597j)) < 7e-8  # published, to 7 places


def test_parameters_out_of_range():
    for model, options, message in [
        (burgers, {"left": -1, "right": 1}, "left > right"),
        (burgers, {"viscosity": 0}, "viscosity"),
        (gkdv, {"c": -1}, "c > 0"),
        (blasius, {"interval": (1, 10)}, "wall"),
    ]:
        with pytest.raises(je.ProblemError, match=message):
            model(**options)
    assert np.isnan(jax.jit(lambda left: burgers(left)._system.matrix(0.5, 1.0))(-2.0)).any()
