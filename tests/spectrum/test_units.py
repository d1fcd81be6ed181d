"""A change of units changes only the units of the answer, and features are found wherever they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, LINE, assert_complete

import jaxevans as je
from jaxevans import Rectangle


def in_units(matrix, interval, rows, anchor, lam_unit, x_unit, sizes):
    """The same problem for λ, x and Y's components multiplied by these. `rows` is None for a Decay end."""

    def scaled(x, lam, p):
        a = jnp.array(matrix(x / p["x"], lam / p["lam"]), complex)
        return a * p["sizes"][:, None] / p["sizes"][None] / p["x"]

    ends = [je.Decay() if own is None else je.Wall(np.array(own) / sizes) for own in rows]
    params = {"x": x_unit, "lam": lam_unit, "sizes": sizes}
    return je.Problem(scaled, np.multiply(interval, x_unit), *ends, params, anchor * lam_unit)


def orr_sommerfeld(y, c):
    return [[0, 1, 0, 0], [1, 0, 1, 0], [0, 0, 0, 1], [2e4j, 0, 1 + 1e4j * (1 - y**2 - c), 0]]


KNOWN = {  # the matrix, interval, rows and anchor; a box; its eigenvalues; and how well they are known
    "well": (
        (lambda x, lam: [[0, 1], [9 - 20 / jnp.cosh(x) ** 2 - lam, 0]], LINE, (None, None), 1),
        (-9 - 1j, 12 + 1j),
        [-7, 0, 5, 8],
        0,
    ),
    "string": (
        (lambda x, lam: [[0, 1], [-lam, 0]], (0, np.pi), ([[1, 0]], [[1, 0]]), 1),
        (-1j, 20 + 1j),
        [1, 4, 9, 16],
        0,
    ),
    "oscillator": ((lambda x, lam: [[0, 1], [x**2 - lam, 0]], LINE, (None, None), -1), (-1j, 6 + 1j), [1, 3, 5], 0),
    "flow": (
        (orr_sommerfeld, (-1, 1), (np.eye(4)[:2],) * 2, 1),
        (0.1 - 0.06j, 0.4 + 0.05j),
        [0.237526488820 + 0.003739670623j, 0.277204343809 - 0.050898727257j],
        1e-12,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", KNOWN)
def test_random_units(name, seed):
    statement, box, exact, known_to = KNOWN[name]
    rng = np.random.default_rng([seed, len(name)])
    unit, x_unit = 10 ** (rng.uniform(-20, 15) if seed == 2 else (-20, 15)[seed]), 10 ** rng.uniform(-10, 6)
    sizes = 10 ** rng.uniform(-12, 12, len(statement[0](0.0, 0.0)))
    problem, exact = in_units(*statement, unit, x_unit, sizes), unit * np.array(exact)
    spectrum = je.eigenvalues(problem, Rectangle(*(unit * np.array(box))))
    assert_complete(spectrum, exact, (known_to + 1e-15) * unit)
    assert spectrum.errors.max() < 1e-9 * unit
    # No error can be below 1e-10 where the root is 0 and the unit is huge, and that is what `tol` promises.
    assert spectrum.converged[exact != 0].all()
    root = je.refine(problem, exact[0] * 1.01)
    assert root.converged and abs(root.value - exact[0]) <= root.error + known_to * unit < 1e-9 * unit
    mode, plain = (
        je.eigenfunction(q, z)
        for q, z in ((problem, exact[0]), (in_units(*statement, 1, 1, sizes**0), exact[0] / unit))
    )
    x = np.array([0.2, 0.5, 0.9])
    ratios = mode(x * x_unit) / sizes / plain(x)
    np.testing.assert_allclose(ratios, ratios[0, 0], rtol=1e-7)


def test_an_electron_in_a_box_in_joules():
    hbar, mass = 1.054571817e-34, 9.1093837015e-31
    box = je.Problem(lambda x, e, p: [[0, 1], [-2 * mass * e / hbar**2, 0]], (0, 1e-9), DIRICHLET, DIRICHLET)
    spectrum = je.eigenvalues(box, Rectangle(-1e-20j, 1e-18 + 1e-20j))
    assert_complete(spectrum, (np.arange(1, 5) * np.pi * hbar / 1e-9) ** 2 / (2 * mass))
    assert spectrum.converged.all() and "6.0246" in repr(spectrum)


def two_wells(x, lam, p):
    return [[0, 1], [-p["first"] / jnp.cosh(x) ** 2 - 20 / jnp.cosh(x - p["a"]) ** 2 - lam, 0]]


WELLS = je.Problem(two_wells, LINE, je.Decay(), je.Decay(), {"first": 6, "a": 5}, anchor=-2)


def test_a_feature_far_out_is_found_and_the_reach_is_said():
    spectrum = je.eigenvalues(WELLS.with_params(first=0, a=5000), Rectangle(-20 - 1j, -0.5 + 1j))
    assert_complete(spectrum, [-16, -9, -4, -1])
    assert spectrum.scanned > 1e6 and "scanned" in repr(spectrum)


@pytest.mark.filterwarnings("ignore::jaxevans.AccuracyWarning")
@pytest.mark.parametrize("start", [3e3, -7e4, 1.1e6])
def test_errors_cover_the_rounding_of_x_on_an_interval_far_from_zero(start):
    def matrix(x, lam, p):
        return [[0, 1], [-20 / jnp.cosh(x - p["centre"]) ** 2 - lam, 0]]

    problem = je.Problem(matrix, (start, start + 50), DIRICHLET, DIRICHLET, {"centre": 0.0})
    for centre in start + np.random.default_rng(0).uniform(22, 28, 5):
        spectrum = je.eigenvalues(problem.with_params(centre=centre), Rectangle(-20 - 1j, -0.5 + 1j))
        assert_complete(spectrum, [-16, -9, -4, -1])


@pytest.mark.slow
def test_a_feature_that_a_traced_parameter_moves_off_the_mesh_fails_the_check():
    places = jnp.array([6.0, 27, 33, 60, 1000])
    roots = jax.jit(jax.vmap(lambda a: je.refine(WELLS.with_params(a=a), -8.9)))(places)
    assert roots.converged[0] and not roots.converged[-2:].any()
    assert (~roots.converged | (abs(roots.value + 9) < 1e-3)).all()
