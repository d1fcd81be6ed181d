"""Strips, against Mathieu's equation and against collocation in both directions."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from collocation import chebyshev, chebyshev_line, fourier_second
from scipy.sparse.linalg import eigs
from scipy.special import mathieu_a, mathieu_b, mathieu_cem

import jaxevans as je

matplotlib.use("Agg")


def separable(x, y, p):
    return 12 / jnp.cosh(x) ** 2 - 2 * p["q"] * jnp.cos(2 * y)


def collocated(jacobian, diffusivities, speed, across, near, count=1):
    """The eigenvalues nearest `near`, by falling real part. `across` holds the y and d²/dy² there."""
    (y, dyy), (x, dx) = across, chebyshev_line(72, 1.0, -14.0, 14.0)
    along, dx, points = np.kron((dx @ dx)[1:-1, 1:-1], np.eye(len(y))), dx[1:-1, 1:-1], (len(x) - 2) * len(y)
    laplacian, m = along + np.kron(np.eye(len(dx)), dyy), len(diffusivities)
    j = np.reshape(jacobian(*np.broadcast_arrays(x[1:-1, None], y), {}), (m, m, points))
    matrix = np.block([[np.diag(entry) for entry in row] for row in j]) + np.kron(np.diag(diffusivities), laplacian)
    matrix = matrix + speed * np.kron(np.eye(m), np.kron(dx, np.eye(len(y))))
    values = eigs(matrix.astype(complex), count, sigma=near, v0=np.ones(len(matrix)), return_eigenvectors=False)
    return values[np.argsort(-values.real)]


def between_walls(sides, width, points=20):
    y, d = chebyshev(points, 0, width)
    rows, ends = np.eye(points) if sides == "dirichlet" else d, [0, -1]
    whole = np.eye(points)[:, 1:-1]
    whole[ends] = -np.linalg.solve(rows[ends][:, ends], rows[ends, 1:-1])
    return y[1:-1], (d @ d @ whole)[1:-1]


@pytest.mark.slow
def test_a_strip_that_separates():
    well = je.strip(separable, 1, np.pi, {"q": 1.5})
    found = je.eigenvalues(well, je.Rectangle(1.5 - 1j, 11 + 1j))
    across = np.array([mathieu_a(0, 1.5), mathieu_b(2, 1.5), mathieu_a(2, 1.5)])
    exact = np.sort([*(9 - across), 4 - across[0], 1 - across[0]])
    assert np.sort(found.values.real) == pytest.approx(exact, abs=1e-10) and found.converged.all()

    mode, x, y = je.eigenfunction(well, exact[-1]), np.linspace(-3, 3, 7)[:, None], np.linspace(0, np.pi, 5)
    shape = mathieu_cem(0, 1.5, np.degrees(y))[0] / np.cosh(x) ** 3
    assert mode(x, y)[..., 0] / mode(0.0, 0.0)[0] == pytest.approx(shape / shape[3, 0], abs=1e-7)
    assert je.plot.eigenfunction(mode).get_ylim() == (0, np.pi)

    slope = jax.grad(lambda q: je.refine(well.with_params(q=q), exact[-1]).value.real)(1.5)
    assert slope == pytest.approx((mathieu_a(0, 1.4999) - mathieu_a(0, 1.5001)) / 2e-4, abs=1e-7)


@pytest.mark.slow
def test_a_system_with_a_phase_and_a_component_that_does_not_diffuse():
    def jacobian(x, y, p):
        bump = 1 / jnp.cosh(x - 0.1 * jnp.sin(2 * np.pi * y)) ** 2
        return [[12 * bump, 1 + 0 * x], [2 * bump * jnp.cos(2 * np.pi * y), 0 * x - 1]]

    problem = je.strip(jacobian, [1, 0], 1, {"phase": 1 + 4 * np.pi}, speed=0.5)
    (exact,) = collocated(jacobian, [1, 0], 0.5, (np.arange(11) / 11, fourier_second(11, 1, 1.0)), 8)
    assert je.refine(problem, 8).value == pytest.approx(exact, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("sides", ["dirichlet", "neumann"])
def test_walls(sides):
    def jacobian(x, y, p):
        return 12 * (1 + 0.3 * y) / jnp.cosh(x) ** 2

    (exact,) = collocated(jacobian, [1], 0, between_walls(sides, 2), 20)
    root = je.refine(je.strip(jacobian, 1, 2, sides=sides), exact + 0.1)
    assert root.value == pytest.approx(exact, abs=1e-9) and root.converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxevans.AccuracyWarning")
@pytest.mark.parametrize(("width", "q"), [(np.pi, 1.5), (4 * np.pi, 0.3)])  # the second skips all the modes kept
def test_the_stated_error_covers_the_truncation(width, q):
    exact = 9 - mathieu_a(0, q)
    root = je.refine(je.strip(separable, 1, width, {"q": q}, modes=5), exact + 0.01)
    assert 1e-5 < abs(root.value - exact) < root.error < 1e3 * abs(root.value - exact) and not root.converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sides": "open"}, "`sides` must be"),
        ({"width": -1}, "`width` must be a positive"),
        ({"modes": 0}, "`modes` must be"),
        ({"modes": 10**5}, "at most 1000"),
        ({"diffusivities": [1, 2]}, "diagonal of D"),
        ({"diffusivities": -1}, "not negative"),
        ({"params": {}}, "reads the parameter 'q'"),
        ({"jacobian": lambda x, y, p: np.cosh(x)}, "jax.numpy"),
        ({"jacobian": lambda x, y, p: [x, y]}, "square matrix"),
        ({"jacobian": lambda x, y, p: [[x, y], [y, x]], "diffusivities": [1, 0]}, "needs a `speed`"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(je.ProblemError, match=message):
        je.strip(**{"jacobian": separable, "diffusivities": 1, "width": np.pi, "params": {"q": 1.5}, **changes})


def test_a_jump_across_the_strip_draws_a_warning():
    with pytest.warns(je.AccuracyWarning, match="not periodic"):
        je.strip(lambda x, y, p: y / jnp.cosh(x), 1, 1, modes=3)


@pytest.mark.slow
def test_a_wide_region_of_a_strip_with_few_modes():
    """The last modes change D by a large factor here, though they hold no eigenvalue."""
    well = je.strip(lambda x, y, p: 6 / jnp.cosh(x) ** 2, 1, 2, sides="neumann")
    found = je.eigenvalues(well, je.Rectangle(0.1 - 60j, 60 + 60j))
    assert np.sort(found.values.real) == pytest.approx([1, 4 - np.pi**2 / 4, 4], abs=1e-10)
