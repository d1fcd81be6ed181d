"""Every eigenvalue in a region, with default arguments."""

import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import (
    AUTOCATALYSIS,
    DIRICHLET,
    EKMAN,
    LINE,
    assert_complete,
    boussinesq_eigenvalue,
    string,
    well,
    with_roots,
)

import jaxevans as je
from jaxevans import Rectangle

# By SciPy's DOP853 at 1e-13 and by Chebyshev collocation, to twelve decimals.
ORR_SOMMERFELD = [
    0.237526488820 + 0.003739670623j,
    0.277204343809 - 0.050898727257j,
    0.964630915451 - 0.035167277631j,
    0.964642510039 - 0.035186583792j,
    0.936316535881 - 0.063201495840j,
    0.936351781165 - 0.063251569074j,
    0.907983054629 - 0.091222735434j,
    0.908056334492 - 0.091312861779j,
]


@pytest.mark.parametrize(
    ("problem", "box", "exact", "known_to"),
    [
        (well, (-20 - 1j, -0.5 + 1j), [-16, -9, -4, -1], 0),
        (problems.turning_well, (-20 - 1j, -0.5 + 1j), [-16, -9, -4, -1], 0),
        (problems.oscillator, (-1j, 10 + 1j), [1, 3, 5, 7, 9], 0),
        (problems.orr_sommerfeld, (0.1 - 0.1j, 1 + 0.05j), ORR_SOMMERFELD, 1e-12),
        (problems.gkdv, (0.05 - 3j, 4 + 3j), [0.634507643483], 1e-12),
        (problems.eady, (-1 - 1j, 2 + 1j), [0.5 + 0.193630989507j, 0.5 - 0.193630989507j], 1e-12),
        (problems.no_spectrum, (-50 - 5j, 50 + 5j), [], 0),
        (je.models.ekman, (-0.02 - 0.2j, 0.05 - 0.05j), [EKMAN], 1e-14),
    ],
)
def test_problems_that_users_bring(problem, box, exact, known_to):
    problem = problem()
    spectrum = je.eigenvalues(problem, Rectangle(*box))
    assert_complete(spectrum, exact, known_to)
    assert spectrum.converged.all() and not spectrum.resonances.any() and not spectrum.notes
    assert np.all(spectrum.errors <= 1e-10 * np.maximum(1, abs(spectrum.values)))


def test_boussinesq_with_an_edge_along_the_essential_spectrum():
    # The box has the double root 0 on its edge. The mesh splits that, and must not leave half of it inside.
    for c, region in [(0.4, je.HalfDisk(2, 0.01)), (0.2, je.HalfDisk(1, 0.1)), (0.6, Rectangle(-2j, 2 + 2j))]:
        spectrum = je.eigenvalues(je.models.boussinesq(c), region)
        assert_complete(spectrum, [boussinesq_eigenvalue(c)] if c < 0.5 else [])
        assert 0 < spectrum.margin < 2e-3 and "margin" in repr(spectrum)


@pytest.mark.slow
@pytest.mark.parametrize("m", [8, 9])
def test_the_autocatalytic_first_quadrant(m):
    spectrum = je.eigenvalues(je.models.autocatalysis(m=m), Rectangle(0, 0.5 + 0.5j))
    assert_complete(spectrum, [0, AUTOCATALYSIS[9]] if m == 9 else [0], known_to=1e-9)
    assert spectrum.on_boundary.tolist() == [True] + [False] * (m == 9)


def test_a_root_beyond_the_essential_spectrum_is_a_resonance():
    # With the drift 5u', every mode of the well gains exp(-5x/2), which the last two do not survive.
    def matrix(x, lam, p):
        return [[0, 1], [-20 / jnp.cosh(x) ** 2 - lam, -5]]

    problem = je.Problem(matrix, LINE, je.Decay(), je.Decay(), anchor=-2)
    spectrum = je.eigenvalues(problem, Rectangle(-12 - 1j, 6 + 1j))
    assert_complete(spectrum, np.array([-16, -9, -4, -1]) + 6.25)
    assert spectrum.resonances.tolist() == [False, False, True, True] and "resonance" in repr(spectrum)
    essential = je.essential_spectrum(problem)
    xi = essential.wavenumbers
    np.testing.assert_allclose(essential.curves, np.tile(xi**2 - 5j * xi, (2, 1)), atol=1e-11)


def test_the_essential_spectrum_when_it_is_quadratic_in_lambda():
    essential = je.essential_spectrum(je.models.boussinesq(), wavenumbers=[0.5, 1])
    xi = essential.wavenumbers
    exact = [1j * xi * (0.4 + sign * np.sqrt(1 + xi**2)) for sign in (-1, 1)]
    np.testing.assert_allclose(np.sort(essential.curves[:2].imag, axis=0), np.imag(exact), atol=1e-12)
    assert abs(essential.curves.real).max() < 1e-12


@pytest.mark.parametrize("seed", range(24))
def test_random_roots(seed):
    rng = np.random.default_rng(seed)
    size, thinness = 10 ** rng.uniform(-3, 4), 10.0 ** -rng.choice([0, 0, 1, 3])
    centre = size * rng.choice([0, 3]) * np.exp(2j * np.pi * rng.uniform())
    roots = []
    for _ in range(rng.integers(0, 6)):
        root = centre + size * complex(rng.uniform(-1.2, 1.2), thinness * rng.uniform(-1.2, 1.2))
        near = root + max(1, abs(root)) * 10 ** rng.uniform(-9, -4) * np.exp(2j * np.pi * rng.uniform())
        roots += [[root], [root], [root, near], [root] * 2, [root] * 3][rng.integers(5)]
    region = Rectangle(centre - size * (1 + thinness * 1j), centre + size * (1 + thinness * 1j))
    region = je.Circle(centre, size) if seed % 4 == 0 else region
    problem, inside = with_roots(roots, size), [root for root in roots if region.contains(root)]
    spectrum = je.eigenvalues(problem, region)
    assert_complete(spectrum, inside)
    assert len(spectrum) == len(set(inside)) and spectrum.converged.all()
    assert je.count(problem, region) == len(inside)


def test_an_oscillating_wall_in_a_long_box():
    spectrum = je.eigenvalues(with_roots([np.pi], frequency=1), Rectangle(-1 - 0.1j, 100 + 0.1j))
    assert_complete(spectrum, [np.pi, *(np.pi * np.arange(32))])


def test_multiple_roots_in_rounding_noise_get_a_fitting_error():
    # Multiplied out, (λ - 1)³ (λ + 2)² is all rounding within 1e-5 of 1.
    wall = je.Wall(lambda lam, p: [[jnp.polyval(np.poly([1, 1, 1, -2, -2, 0.3]) + 0j, lam), 1]])
    problem = je.Problem(lambda x, lam, p: [[0, 1], [0, 0]], (0, 1), je.Wall([[0, 1]]), wall)
    spectrum = je.eigenvalues(problem, je.Circle(0, 3))
    assert_complete(spectrum, [1, 1, 1, -2, -2, 0.3])
    assert spectrum.errors.max() < 1e-3 and spectrum.converged.tolist() == [False, True, False]
    np.testing.assert_allclose(spectrum.values, [-2, 0.3, 1], atol=1e-9)


def test_the_fourfold_zero_of_the_nls_soliton():
    # Phase, translation, boost and scaling each give one zero, in two Jordan blocks that the mesh splits.
    def matrix(x, lam, p):
        bump = 2 / jnp.cosh(x) ** 2
        return [[0, 0, 1, 0], [0, 0, 0, 1], [1 - 3 * bump, lam, 0, 0], [-lam, 1 - bump, 0, 0]]

    spectrum = je.eigenvalues(je.Problem(matrix, LINE, je.Decay(), je.Decay()), je.Circle(0.1, 0.6))
    assert_complete(spectrum, [0] * 4)
    assert len(spectrum) == 1 and abs(spectrum.values[0]) < 1e-8 and spectrum.errors[0] < 1e-2


@pytest.mark.parametrize("region", [Rectangle(1, 9 + 1j), je.Circle(5, 4), Rectangle(1 - 1j, 9 + 1j)])
def test_roots_on_the_boundary_are_included_and_marked(region):
    spectrum = je.eigenvalues(string(), region)
    assert_complete(spectrum, [1, 4, 9])
    assert spectrum.on_boundary[[0, 2]].all() and "moved outwards" in repr(spectrum)
    with pytest.warns(je.AccuracyWarning, match="on the boundary"):
        assert je.count(string(), region) == 3


def test_roots_just_inside_and_just_outside():
    assert_complete(je.eigenvalues(string(), Rectangle(1 + 1e-8 - 1j, 9 + 1e-8 + 1j)), [4, 9])


def test_a_weakly_bound_state_between_the_box_and_the_threshold():
    s = 1.001
    spectrum = je.eigenvalues(well(depth=s * (s + 1)), Rectangle(-2 - 1j, -1e-7 + 1j))
    assert_complete(spectrum, [-(s**2), -1e-6])
    assert spectrum.margin == 0


def test_a_huge_box_whose_edge_passes_between_the_roots_and_a_branch_point():
    assert_complete(je.eigenvalues(well(), Rectangle(-1e5 - 1e5j, -0.1 + 1e5j)), [-16, -9, -4, -1])


def test_roots_on_an_edge_that_runs_on_into_a_cut():
    spectrum = je.eigenvalues(well(), Rectangle(-10, 5 + 5j))
    assert_complete(spectrum, [-9, -4, -1])
    assert spectrum.on_boundary.all() and spectrum.margin > 0


def test_a_faint_narrow_bump_is_within_the_errors():
    bumpy = on_0_1(lambda x, lam: 1e-5 * jnp.exp(-(((x - 0.35) / 2e-3) ** 2)) - lam)
    k = np.pi * np.arange(1, 3)
    first_order = k**2 + 2e-8 * np.pi**0.5 * (1 - np.cos(0.7 * k) * np.exp(-((2e-3 * k) ** 2)))
    assert_complete(je.eigenvalues(bumpy, Rectangle(1 - 1j, 50 + 1j)), first_order)


def test_a_tolerance_out_of_reach_is_said():
    with pytest.warns(je.AccuracyWarning, match="could not be met"):
        spectrum = je.eigenvalues(string(), je.Circle(4, 1), tol=1e-17)
    assert_complete(spectrum, [4])
    assert not spectrum.converged.any() and spectrum.errors[0] < 1e-12


def on_0_1(coefficient):
    return je.Problem(lambda x, lam, p: [[0, 1], [coefficient(x, lam), 0]], (0, 1), DIRICHLET, DIRICHLET)


@pytest.mark.parametrize(
    ("coefficient", "message"),
    [
        (lambda x, lam: -abs(lam), "not holomorphic"),
        (lambda x, lam: -lam.conj(), "not holomorphic"),
        (lambda x, lam: -lam + 1e-3 * x * lam.real, "not holomorphic"),
        (lambda x, lam: jnp.sqrt(abs(x - 0.5) - 0.1) - lam, r"NaN or infinity at x = 0\.4"),
        (lambda x, lam: 1 / (x - 0.5) - lam, r"singular near x = 0\.5"),
    ],
)
def test_bad_coefficients_are_refused(coefficient, message):
    with pytest.raises(je.ProblemError, match=message):
        je.eigenvalues(on_0_1(coefficient), Rectangle(1 - 1j, 20 + 1j))


def test_other_refusals():
    with pytest.raises(je.ProblemError, match="fixed chart"):
        je.count(well(), je.Circle(-4, 1), method="riccati-rk")
    with pytest.raises(je.ProblemError, match="holds 110 eigenvalues.*max_count = 100"):
        je.eigenvalues(string(), je.Circle(0, 110.5**2))
    with pytest.raises(je.ProblemError, match="je.Rectangle"):
        je.count(well(), (-5, -1))


def test_d_identically_zero_is_refused():
    # Y = (1, x²) solves this for every λ, and meets both walls. Only the mesh's error keeps D from zero.
    def matrix(x, lam, p):
        return [[-lam * x**2, lam], [2 * x - x**2, 1]]

    problem = je.Problem(matrix, (0, 1), je.Wall([[0, 1]]), je.Wall([[1, -1]]))
    with pytest.raises(je.ProblemError, match="identically zero"):
        je.eigenvalues(problem, je.Circle(1, 2))


def test_progress_is_silent_when_piped_unless_asked(capfd):
    je.eigenvalues(string(), je.Circle(4, 1))
    assert capfd.readouterr() == ("", "")
    je.eigenvalues(string(), je.Circle(4, 1), progress=True)
    assert "eigenvalues" in capfd.readouterr().err
