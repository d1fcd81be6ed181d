"""Coupled and periodic ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevans as je

# Mathieu's characteristic values at q = 5, from SciPy's mathieu_a and mathieu_b.
PERIODIC = [-5.800046020852, 2.099460445487, 7.449109739529, 16.648219937170, 17.096581684366]
ANTIPERIODIC = [-5.790080598638, 1.858187541548, 9.236327713694, 11.548832036343]


def mathieu(x, lam, p):
    return [[0, 1], [2 * p["q"] * jnp.cos(2 * x) - lam, 0]]


def free(x, lam, p):
    return jnp.array([[0, 1], [-lam, 0]])


def hill(q, phase):
    """The Bloch eigenvalues by Fourier series."""
    waves = 2 * np.arange(-80, 81) + phase / np.pi
    return np.linalg.eigvalsh(np.diag(waves**2) + q * (np.eye(161, k=1) + np.eye(161, k=-1)))


def refined(problem, guesses):
    roots = [je.refine(problem, guess) for guess in guesses]
    assert all(root.converged for root in roots)
    return [root.value for root in roots]


@pytest.mark.parametrize(("phase", "expected"), [(0, PERIODIC), (np.pi, ANTIPERIODIC), (1, hill(5, 1)[:4])])
def test_mathieu(phase, expected):
    problem = je.periodic(mathieu, (0, np.pi), {"q": 5}, phase)
    np.testing.assert_allclose(refined(problem, np.add(expected, 0.02)), expected, rtol=1e-10)


def test_a_stiff_periodic_problem():
    """Solutions grow by about exp(150) over the period."""
    expected = hill(1500, 1)[:2]
    problem = je.periodic(mathieu, (0, np.pi), {"q": 1500}, phase=1)
    np.testing.assert_allclose(refined(problem, expected + 1), expected, rtol=1e-10)


@pytest.mark.slow
def test_kronig_penney():
    """A delta of strength 3 in each unit cell: cos(phase) = cos k + 3 sin(k) / 2k, with λ = k²."""
    phase = np.arccos(np.cos(2) + 0.75 * np.sin(2))
    problem = je.periodic(free, (0, 1), phase=phase, interfaces=[je.Interface(0.3, [[1, 0], [3, 1]])])
    np.testing.assert_allclose(je.refine(problem, 4.1, steps=1000, method="ggem-rk").value, 4, rtol=1e-10)


def test_the_phase_may_be_traced():
    def multiplier(phase):
        return -je.periodic(free, (0, 1), phase=phase)._system.rows(1, 0j)[0, 2]

    np.testing.assert_allclose(jax.jit(jax.jacfwd(multiplier))(0.4), 1j * np.exp(0.4j), rtol=1e-14)


def test_rows_may_depend_on_lambda_and_parameters():
    problem = je.coupled(free, (0, 1), lambda lam, p: [[1, 0], [0, lam * p["c"]]], [[0, 0], [2, 1]], {"c": 3})
    # The rows act on Y(b), then on the copy of Y(a).
    np.testing.assert_array_equal(problem._system.sample_end(1, 0.0, 1j), [[0, 0, 1, 0], [2, 1, 0, 3j]])


def test_other_parameters_give_an_equal_structure():
    cell = je.periodic(mathieu, (0, 1), {"q": 1}, phase=1, interfaces=[je.Interface(0.5, np.eye(2) * 2)])
    tied = je.coupled(mathieu, (0, 1), np.eye(2), [[0, 1], [1, 0]], {"q": 1})
    assert {cell._structure, tied._structure} == {
        cell.with_params(q=2.5, phase=2.5)._structure,
        tied.with_params(q=2.5)._structure,
    }


def test_literal_zeros_are_kept():
    entries = je.periodic(mathieu, (0, np.pi), {"q": 5})._system.entries(0.5, 1j)
    assert [(i, j) for i in range(4) for j in range(4) if entries[i][j] is not None] == [(0, 1), (1, 0)]


def test_a_large_matrix_is_padded():
    problem = je.periodic(lambda x, lam, p: lam * jnp.ones((6, 6)), (0, 1))
    np.testing.assert_array_equal(problem._system.sample(0.5, 2j), np.pad(np.full((6, 6), 2j), (0, 6)))


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (lambda: je.coupled(free, (0, 1), [[1, 0]], np.eye(2)), r"`left_rows` .* \(2, 2\), but has \(1, 2\).* n = 2"),
        (lambda: je.coupled(free, (0, 1), np.eye(2), lambda lam, p: jnp.eye(3)), r"`right_rows` .* has \(3, 3\)"),
        (lambda: je.coupled(free, (0, 1), np.ones((2, 2)), np.ones((2, 2))), "`right_rows` are linearly dependent"),
        (lambda: je.coupled(free, (0, 1), np.eye(2), lambda lam, p: p["c"]), r"right_rows\(lam, p\) reads .* 'c'"),
        (lambda: je.coupled(free, (0, 1), np.ones((2, 2)), np.ones((2, 2))), "in `left_rows` and `right_rows` are lin"),
        (lambda: je.coupled(free, (0, 1), lambda lam, p: p["a"], np.eye(2)), "Each of left_rows.* the parameter 'a'"),
        (lambda: je.coupled(free, (0, 1), "rows", np.eye(2)), "`left_rows` must be a rectangular array"),
        (lambda: je.periodic(lambda x, lam, p: [[0, 1, lam]], (0, 1)), r"its shape is \(1, 3\)"),
        (lambda: je.periodic(free, (0, np.inf)), "need a finite interval"),
        (lambda: je.periodic(free, (0, 1), {"phase": 1}), "adds the parameter 'phase' itself"),
        (lambda: je.periodic(free, (0, 1), phase=[0, 1]), "must be one number"),
        (lambda: je.periodic(free, (0, 1), interfaces=[je.Interface(0.5, np.eye(4))]), r"\(2, 2\), but has \(4, 4\)"),
    ],
)
def test_refusals_speak_of_the_problem_as_stated(statement, message):
    with pytest.raises(je.ProblemError, match=message):
        statement()
