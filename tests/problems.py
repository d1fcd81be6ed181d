"""Problems with known spectra. Each is built once, so that all tests share its compiled code."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxevans as je

LINE = (-np.inf, np.inf)
DIRICHLET = je.Wall([[1, 0]])

# By SciPy's DOP853 at 1e-13 with re-orthonormalization, and by Chebyshev collocation.
EKMAN = 0.001591270932354 - 0.116914118847987j
EKMAN_ON_0_10 = 0.001591270848329 - 0.116914118790748j
AUTOCATALYSIS = {8: -0.0104018442 + 0.1056063790j, 9: 0.0166717359 + 0.0939994517j}


def boussinesq_eigenvalue(c):
    return np.sqrt(3) / 4 * (1 - 4 * c**2)


def _well(x, lam, p):
    return [[0, 1], [-p["depth"] / jnp.cosh((x - p["centre"]) / p["width"]) ** 2 / p["width"] ** 2 - lam, 0]]


@functools.cache
def _unit_well():
    return je.Problem(_well, LINE, je.Decay(), je.Decay(), {"depth": 20, "centre": 0, "width": 1}, anchor=-2)


def well(depth=20, centre=0, width=1):
    """With depth s(s + 1), the eigenvalues are -((s - j) / width)² for j < s."""
    return _unit_well().with_params(depth=depth, centre=centre, width=width)


def _turning(x, lam, p):
    turn = jnp.array([[jnp.cos(lam), -jnp.sin(lam)], [jnp.sin(lam), jnp.cos(lam)]])
    return turn @ jnp.array([[0, 1], [-20 / jnp.cosh(x) ** 2 - lam, 0]]) @ turn.T


@functools.cache
def turning_well():
    """The well in coordinates that rotate with λ: any fixed chart or projection has false poles or zeros."""
    return je.Problem(_turning, LINE, je.Decay(), je.Decay(), anchor=-2)


def _oscillator(x, lam, p):
    return [[0, 1], [x**2 - lam, 0]]


@functools.cache
def oscillator():
    return je.Problem(_oscillator, LINE, je.Decay(), je.Decay(), anchor=-1)


def _string(x, lam, p):
    return [[0, 1], [-lam, 0]]


@functools.cache
def string(left=DIRICHLET, right=DIRICHLET):
    """-u'' = λu on [0, π]. With the default walls, D = ±sin(π√λ)/√λ."""
    return je.Problem(_string, (0, np.pi), left, right)


def _orr_sommerfeld(y, c, p):
    speed = 1e4j * (1 - y**2 - c)
    return [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [-1 - speed + 2e4j, 0, 2 + speed, 0]]


@functools.cache
def orr_sommerfeld():
    clamped = je.Wall(np.eye(4)[:2])
    return je.Problem(_orr_sommerfeld, (-1, 1), clamped, clamped)


def _gkdv(x, lam, p):
    return [[0, 1, 0], [0, 0, 1], [-lam, 1 - 21 / jnp.cosh(2.5 * x) ** 2, 0]]


@functools.cache
def gkdv():
    return je.Problem(_gkdv, LINE, je.Decay(), je.Decay())


@functools.cache
def eady():
    walls = je.Wall(lambda lam, p: [[1, lam]]), je.Wall(lambda lam, p: [[1, lam - 1]])
    return je.Problem(lambda x, lam, p: [[0, 1], [1.6**2, 0]], (0, 1), *walls)


@functools.cache
def no_spectrum():
    return je.Problem(lambda x, lam, p: [[0, 1], [lam, 0]], (-1, 1), je.Wall(np.eye(2)), je.Wall([]))


def _at_rest(x, lam, p):
    return [[0, 1], [0, 0]]


def _factors(lam, p):
    product = jnp.prod(jnp.where(p["used"] > 0, (lam - p["roots"]) / p["size"], 1))
    return [[product * jnp.where(p["frequency"] > 0, jnp.sin(p["frequency"] * lam), 1), 1]]


@functools.cache
def _polynomial():
    params = {"roots": np.zeros(16, complex), "used": np.zeros(16, bool), "size": 1.0, "frequency": 0.0}
    return je.Problem(_at_rest, (0, 1), je.Wall([[0, 1]]), je.Wall(_factors), params)


def with_roots(roots, size=1.0, frequency=0.0):
    """u'' = 0 with u'(0) = 0, and a wall that makes D the polynomial with these roots, times sin(frequency λ)."""
    params = {
        "roots": np.pad(np.asarray(roots, complex), (0, 16 - len(roots))),
        "used": np.arange(16) < len(roots),
        "size": size,
        "frequency": frequency,
    }
    return _polynomial().with_params(**params)


def assert_complete(spectrum, exact, known_to=0.0):
    """Each exact eigenvalue, repeated by multiplicity, lies within the error of a value that accounts for it."""
    exact = np.asarray(exact, complex)
    covered = abs(spectrum.values[:, None] - exact) <= spectrum.errors[:, None] + known_to
    assert covered.sum(axis=1).tolist() == spectrum.multiplicities.tolist(), spectrum
    assert covered.sum(axis=0).tolist() == [1] * len(exact), spectrum
