"""Long steps: their order, their series, and the agreement of plain calls with traced ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, EKMAN, string, turning_well, well
from scipy.linalg import expm
from scipy.special import airy

import jaxevans as je
from jaxevans.linalg.series import Disk
from jaxevans.planning.adaptation import at_points, on_disk
from jaxevans.planning.grids import make_plan
from jaxevans.planning.patterns import fitted_stepper
from jaxevans.shooting.collocation import STAGES

AIRY = je.Problem(lambda x, lam, p: [[0, 1], [x - lam, 0]], (0, 4), DIRICHLET, DIRICHLET)


def product(flows):
    return np.linalg.multi_dot([np.eye(len(flows[0])), *flows[::-1]])


def plan_for(system, sizes, stages=STAGES):
    """One whose steps all run to the right."""
    nodes = np.array(system.structure.interval)
    method = je.Method(stepper=fitted_stepper(system, nodes, 1j, 1.0, stages))
    return make_plan(system.structure, method, nodes, nodes[-1], sizes, 1.0).replace(circle=32)


@pytest.mark.parametrize("stages", [2, 3, 4])
def test_the_order_is_twice_the_stages(stages):
    ai, aip, bi, bip = airy(np.array([0.0, 4]) - 3)
    exact = np.array([[ai[1], bi[1]], [aip[1], bip[1]]]) @ np.linalg.inv([[ai[0], bi[0]], [aip[0], bip[0]]])
    plan = plan_for(AIRY._system, np.ones(2), stages)
    flows = at_points(AIRY._system, plan, np.array([3 + 0j]))
    errors = [
        abs(product(flows(np.arange(n) * 4 / n, np.full(n, 4 / n), False)[..., 0]) - exact).max() for n in (8, 16)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * stages, abs=0.2)


def _mixed(x, lam, p):
    return p["base"] + p["rows"][:, None] * (jnp.sin(x) * p["waves"] + jnp.exp(lam / 3) * p["waves"].T)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))])
def test_series_and_single_points_agree_whichever_rows_are_constant(seed):
    rng = np.random.default_rng(seed)
    params = {"base": rng.normal(size=(5, 5)) * (rng.random((5, 5)) < 0.3), "waves": rng.normal(size=(5, 5))}
    wall = je.Wall(np.eye(5)[:2]), je.Wall(np.eye(5)[2:])
    system = je.Problem(_mixed, (0, 1), *wall, params | {"rows": rng.random(5) < 0.4})._system
    nodes, sizes, z = np.array([0, 0.3, 1]), 2.0 ** rng.integers(-3, 3, 5), 0.9 * np.exp(1j * seed)
    plan, steps = plan_for(system, sizes), (nodes[:-1], np.diff(nodes), False)
    series = on_disk(system, plan, Disk(np.complex128(1j), np.float64(0.5)))(*steps)
    single = at_points(system, plan, np.array([1j + 0.5 * z]))(*steps)[..., 0]
    np.testing.assert_allclose(series @ z ** np.arange(series.shape[-1]), single, atol=2e-13 * abs(single).max())
    x = np.linspace(0, 1, 2001)
    midpoints = expm(system.sample(x[:-1] + 1 / 4000, 1j + 0.5 * z) * sizes / sizes[:, None] / 2000)
    whole = np.eye(5)
    for flow in midpoints:
        whole = flow @ whole
    np.testing.assert_allclose(product(single), whole, atol=1e-5 * abs(whole).max())


def test_a_series_does_not_end_at_terms_that_vanish_by_symmetry():
    problem = je.Problem(lambda x, lam, p: [[0, 1], [1 + lam**8, 0]], (0, 1), DIRICHLET, DIRICHLET)
    lam = np.exp(2j * np.pi * (np.arange(40) + 0.5) / 40)
    rate = np.sqrt(1 + lam**8)
    np.testing.assert_allclose(je.evans(problem, lam), -np.sinh(rate) / rate, rtol=1e-12)


@pytest.mark.slow
def test_plain_and_traced_calls_give_one_d():
    def matrix(x, lam, p):
        return [[0, 1, 0], [0, 0, 1], [-lam, 1 - 3 / jnp.cosh(x) ** 2, 0.3 * jnp.tanh(x)]]

    face = je.Interface(0.4, lambda lam, p: [[1, 0, 0], [0, 2, 0], [lam, 0, 1]])
    problem = je.Problem(
        matrix, (-np.inf, 2), je.Decay(), je.Wall(lambda lam, p: [[1, lam, 0], [0, 1, 2]]), interfaces=[face]
    )
    lam = np.array([0.5, 1 + 1j, 2 - 0.5j])
    mesh = je.choose_mesh(problem, lam, tol=1e-12)
    traced = jax.jit(lambda lam: je.log_evans(problem, lam, mesh=mesh, match=-0.3))
    np.testing.assert_allclose(np.exp(traced(lam) - je.log_evans(problem, lam, match=-0.3)), 1, rtol=1e-10)
    # These λ are too stiff for the steps of the mesh, which the compiled code therefore divides.
    np.testing.assert_allclose(np.exp(traced(lam + 1e4) - je.log_evans(problem, lam + 1e4, match=-0.3)), 1, rtol=1e-9)


@pytest.mark.slow
def test_a_chosen_mesh_survives_being_written_out_and_stays_exact_for_a_stiff_constant():
    layer = je.models.ekman()
    mesh = np.array([float(f"{x:.9g}") for x in je.refine(layer, EKMAN).mesh])
    result = je.refine(layer, 0.002 - 0.117j, mesh=mesh)
    assert abs(result.value - EKMAN) < result.error < 1e-10
    for options in ({"steps": 8}, {"mesh": je.choose_mesh(string(), 1)}):
        np.testing.assert_allclose(je.evans(string(), 1000.5**2, **options), -1 / 1000.5, rtol=1e-9)


@pytest.mark.slow
def test_the_normalization_does_not_depend_on_the_batch():
    problem, lam = turning_well(), je.Rectangle(-12 - 1j, -10 + 1j).boundary(101)[:-1]
    values, order = je.evans(problem, lam), np.random.default_rng(0).permutation(100)[:20]
    np.testing.assert_allclose(je.evans(problem, lam[order]), values[order], rtol=1e-10)


def test_a_thousand_wavelengths():
    spectrum = je.eigenvalues(string(), je.Rectangle(1995.5**2 - 1j, 2000.5**2 + 1j))
    np.testing.assert_allclose(spectrum.values, np.arange(1996, 2001) ** 2, rtol=1e-13)


def test_a_region_beyond_the_limit_of_steps_is_refused():
    with pytest.raises(je.ConvergenceError, match="limit of"):
        je.eigenvalues(string(), je.Circle(0, 1e12))
    with pytest.raises(je.ProblemError, match="limit of"):
        je.eigenvalues(well(), je.Rectangle(-1e12 - 1e12j, -1 + 1e12j))


@pytest.mark.slow
def test_the_adjoint_gives_the_gradient():
    def matrix(x, lam, p):
        return [
            [0, 1],
            [-20 / jnp.cosh(x - 1) ** 2 + p["bump"] * jnp.exp(-x / 2) - lam, 0.3 + p["bump"] * 1j * jnp.exp(-x)],
        ]

    face = je.Interface(0.7, lambda lam, p: [[1, 0], [lam / 5, 1]])
    problem = je.Problem(matrix, (0, np.inf), je.Wall(lambda lam, p: [[lam, 2]]), je.Decay(), {"bump": 0}, -2, [face])
    lam = je.eigenvalues(problem, je.Rectangle(-30 - 1j, -0.2 + 1j)).values[-1]
    mode, (t, w) = je.eigenfunction(problem, lam), np.polynomial.legendre.leggauss(150)
    x, weights = np.r_[0.35 * (t + 1), 0.7 + 15 * (t + 1)], np.r_[0.35 * w, 15 * w]
    integral = weights @ (mode.adjoint(x)[:, 1] * (np.exp(-x / 2) * mode(x)[:, 0] + 1j * np.exp(-x) * mode(x)[:, 1]))
    slope = jax.jvp(lambda b: je.refine(problem.with_params(bump=b), lam, mesh=mode.mesh).value, (0.0,), (1.0,))[1]
    assert abs(integral / slope - 1) < 1e-9
