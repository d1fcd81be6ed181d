"""The default anchor moves where it must, and a right formula is not blamed for a bad anchor."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, LINE

import jaxevans as je

DECAY = je.Decay()


def _well(x, lam, p):
    return [[0, 1], [p["level"] - 6 / jnp.cosh(x) ** 2 - lam, 0]]


def test_a_schrodinger_operator_needs_no_anchor():
    """The levels are 4 and 1 below the limit of the potential."""
    assert je.refine(je.Problem(_well, LINE, DECAY, DECAY, {"level": 0}), -3.9).value == pytest.approx(-4, abs=1e-9)
    lowered = je.Problem(_well, LINE, DECAY, DECAY, {"level": 3}).with_params(level=-7)
    assert je.refine(lowered, -10.9).value == pytest.approx(-11, abs=1e-9)


def test_it_moves_to_the_right_of_an_unstable_far_field():
    def matrix(x, lam, p):  # at λ = 1 the two ends have different numbers of growing modes
        return [[0, 1], [lam - 3 * (1 + jnp.tanh(x)), -5]]

    structure = je.Problem(matrix, LINE, DECAY, DECAY)._structure
    assert structure.anchor.real > 6 and structure.k == 1


@pytest.mark.slow
def test_it_moves_beside_a_singular_end():
    def hydrogen(r, lam, p):
        return [[0, 1], [-2 / r - lam, 0]]

    assert je.refine(je.Problem(hydrogen, (0, np.inf), je.Regular(), DECAY), -0.9).value == pytest.approx(-1, abs=1e-9)


def _rayleigh(y, c, p):
    return [[0, 1], [0.4446**2 - 2 * jnp.tanh(y) / jnp.cosh(y) ** 2 / (jnp.tanh(y) - c), 0]]


def _rational(x, lam, p):
    return [[0, 1], [-1 / (lam - 1), 0]]


def test_a_matrix_that_is_singular_at_the_default_anchor():
    """The first is `models.mixing_layer`, and the second has λ = 1 + 1/j²."""
    assert je.refine(je.Problem(_rayleigh, LINE, DECAY, DECAY), 0.4j).value == pytest.approx(0.42668021971j, abs=1e-9)
    assert je.refine(je.Problem(_rational, (0, np.pi), DIRICHLET, DIRICHLET), 1.26).value == pytest.approx(1.25)
    with pytest.raises(je.ProblemError, match="singular at the anchor.* another `anchor`"):
        je.Problem(lambda x, lam, p: [[0, 1], [1 / (lam - 2), 0]], LINE, DECAY, DECAY, anchor=2)


@pytest.mark.parametrize(("end", "options"), [(DECAY, {"anchor": 1.0}), (je.Outgoing(), {})])
def test_one_that_was_given_or_that_chooses_a_sheet_stays(end, options):
    with pytest.raises(je.ProblemError, match="lies on the essential spectrum"):
        je.Problem(_well, LINE, end, end, {"level": 0}, **options)
