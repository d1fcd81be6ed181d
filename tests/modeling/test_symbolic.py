"""`from_sympy`: the matrices, rows and transfers that it makes, and what it refuses."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import sympy as sp
from sympy import Abs, Derivative, DiracDelta, Eq, Heaviside, I, Piecewise, Rational, oo, pi

import jaxevans as je

x, lam, a, b = sp.symbols("x lambda a b")
U, V, W, P = sp.symbols("u v w p", cls=sp.Function)
u, v, w, p = U(x), V(x), W(x), P(x)
LAM = 0.7 + 0.4j
DIRICHLET = [U(-1), U(1)]
STEP = Piecewise((1, x < 0), (4, True))


def d(f, order=1):
    return f.diff(x, order)


def state(equation, conditions=DIRICHLET, params=None, ends=(-1, 1), unknowns=u, **options):
    return je.from_sympy(equation, unknowns, (x, *ends), lam, conditions, params, **options)


def matrix(problem, at):
    return problem._system.sample(at, LAM)


def rows(problem, side):
    return problem._system.sample_end(side, 0.0, LAM)


def breaks(problem):
    return [face.at for face in problem._structure.interfaces]


def close(found, expected):
    np.testing.assert_allclose(found, np.array(expected, complex), rtol=1e-12, atol=1e-14)


@pytest.mark.slow
def test_sympy_is_imported_only_on_use():
    code = "import sys, jaxevans; sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_mixed_orders_keep_their_literal_zeros():
    equations = [Eq(Derivative((2 + x) * d(u), x), lam**2 * v), d(v, 3) - I * a * u]
    problem = state(equations, [*DIRICHLET, V(-1), V(1), d(v).subs(x, 1)], {a: Rational(3, 2)}, unknowns=[u, v])
    expected = np.eye(5, k=1, dtype=complex)
    expected[1], expected[4] = [0, -1 / 2.5, LAM**2 / 2.5, 0, 0], [1.5j, 0, 0, 0, 0]
    close(matrix(problem, 0.5), expected)
    entries = problem._structure.matrix(0.5, LAM, problem.params)
    assert [[type(entry) is int for entry in row] for row in entries] == (expected == 0).tolist()


def test_symbols_are_matched_by_name():
    y, k, c = sp.Symbol("x", real=True), sp.Symbol("a", positive=True), sp.Symbol("lambda", complex=True)
    first = state(d(u, 2) + (lam + a * x) * u, [U(-1), U(1) * lam + d(u).subs(x, 1)], {"a": 2})
    conditions = {U(-1): 0, U(y).diff(y).subs(y, 1.0): -c * U(1.0)}
    second = je.from_sympy([U(y).diff(y, 2) + (c + k * y) * U(y)], [U], (y, -1.0, 1), "lambda", conditions, {k: 3})
    assert (first._structure.matrix, first._structure.ends) == (second._structure.matrix, second._structure.ends)
    assert second.params == {"a": 3}


@pytest.mark.parametrize("n", [2, 5])
def test_coupled_highest_derivatives(n):
    """The first pivot vanishes at x = 0, although the mass matrix is regular."""
    unknowns = sp.Matrix([sp.Function(f"u{i}")(x) for i in range(n)])
    mass = sp.Matrix(n, n, lambda i, j: x if i == j == 0 else (3 + lam) * int(i + j == n - 1) + Rational(1, 2 + i + j))
    force = sp.Matrix(n, n, lambda i, j: (i + 1) * lam + x if j <= min(i, n - 2) else 0)
    problem = state(Eq(mass * d(unknowns), force * unknowns), unknowns.subs(x, 1), unknowns=unknowns)
    for at in (0, 0.3):
        left, right = (np.array(m.subs({x: at, lam: LAM}), complex) for m in (mass, force))
        close(matrix(problem, at), np.linalg.solve(left, right))


def test_an_algebraic_unknown_is_eliminated_also_from_the_conditions():
    problem = state([d(u, 2) + v, (2 + x) * v - lam * u], [U(-1), V(1) + d(v).subs(x, 1)], unknowns=[u, v])
    close(matrix(problem, 0.5), [[0, 1], [-LAM / 2.5, 0]])
    close(rows(problem, 1), [[LAM / 3 - LAM / 9, LAM / 3]])


def test_continuity_lowers_the_order():
    equations = [lam * u + I * p - d(u, 2) + u, lam * v + d(p) - d(v, 2) + v, I * u + d(v)]
    problem = state(equations, [*DIRICHLET, V(-1), V(1)], unknowns=[u, v, p])
    close(matrix(problem, 0.2), [[0, 1, 0, 0], [LAM + 1, 0, 0, 1j], [-1j, 0, 0, 0], [0, -1j, -LAM - 1, 0]])


def test_conditions_of_high_order_at_awkward_ends():
    conditions = [Derivative(x * d(u), x).subs(x, Rational(1, 10)), Eq(d(u, 3).subs(x, np.pi), U(pi))]
    problem = state(d(u, 2) - lam * x * u, conditions, ends=(0.1, pi))
    close(rows(problem, 0), [[0.01 * LAM, 1]])
    close(rows(problem, 1), [[LAM - 1, LAM * np.pi]])


def test_decay_may_be_restated():
    conditions = [d(u).subs(x, 0), Eq(U(oo), 0), sp.Limit(d(u), x, oo)]
    problem = state(d(u, 2) - lam * u, conditions, ends=(0, np.inf))
    assert problem._structure.ends == (je.Wall([[0, 1]]), je.Decay())


def test_functions_agree_with_sympy():
    functions = [sp.sech, sp.csch, sp.coth, sp.erf, sp.erfc, sp.sec, sp.csc, sp.cot, sp.sinc, sp.acot, sp.asinh]
    terms = [f(x / sp.sqrt(a) / 2 + 1) for f in functions] + [sp.gamma(x + 2), sp.atan2(x, 2), sp.besselj(0, 2)]
    terms += [sp.sqrt(x - 2), sp.log(x - 2), (x + 2) ** a, 2**x, sp.sqrt(lam), sp.exp(I * lam * x), sp.cosh(x) ** -a]
    terms += [Rational(10**30 + 1, 10**30) * x, sp.tanh(10**25 * x), Abs(sp.exp(I * x) + 2), sp.Max(a, 1) * x]
    coefficient = sum((i + 1) * term for i, term in enumerate(terms))
    problem = state(d(u) - coefficient * u, [U(1)], {a: 2.5})
    close(matrix(problem, 0.3), [[coefficient.subs({x: 0.3, a: 2.5, lam: LAM}).evalf()]])


def test_far_tails_and_their_derivatives_stay_finite():
    terms = d(sp.sech(a * x) ** 2, 2) + sp.exp(a * x) / (1 + sp.exp(a * x)) + sp.log(sp.cosh(a * x)) / (1 + x**2)
    problem = state(d(u, 2) - (lam + terms) * u, [], {a: 2}, ends=(-oo, oo))
    for at in (-5000, -15, 0, 11, 400):
        close(matrix(problem, at)[1, 0] - LAM, terms.subs({x: at, a: 2}).evalf(30))
    slope = jax.jit(jax.grad(lambda k: problem._structure.matrix(400.0, 1.0, {"a": k})[1][0].real))(2.0)
    close(slope, 400 / (1 + 400**2))


def test_constants_beyond_the_range_of_a_double():
    edge = sp.exp(50 * (x - 20.0))
    problem = state(d(u, 2) + edge / (1 + edge) * d(u) + lam * u, [U(0), U(40)], ends=(0, 40))
    close(matrix(problem, [1, 20, 39])[:, 1, 1], [0, -0.5, -1])


def test_a_narrow_bump_is_not_taken_for_zero():
    bump = sp.exp(-(10**8) * (x - 0.3) ** 2)
    close(matrix(state(d(u, 2) + lam * u + (a * (1 + bump) - a) * d(u), params={a: 2}), 0.3)[1, 1], -2)


def test_a_removable_singularity_gets_a_mesh_point():
    assert breaks(state(d(u, 2) + (lam + sp.sin(x) / x) * u)) == [0]


@pytest.mark.parametrize(
    ("coefficient", "expected"),
    [
        (Piecewise((x, Abs(x - 0.25) < 1e-6), (2, True)), [0.25 - 1e-6, 0.25, 0.25 + 1e-6]),
        (Piecewise((sp.sqrt(x), (x > 0) & (x**2 < 0.25)), (3, x > 5), (0, True)), [-0.5, 0, 0.5]),
        (Heaviside(x - 0.1) * sp.sign(sp.cos(3 * x)), [-np.pi / 6, 0.1, np.pi / 6]),
        (sp.Max(x**3, 0.2) + sp.Mod(x, 0.75), [-0.75, 0, 0.2 ** (1 / 3), 0.75]),
        (d(sp.exp(-Abs(x))), [0]),
    ],
)
def test_break_points_become_interfaces(coefficient, expected):
    problem = state(d(u, 2) - (lam + coefficient) * u)
    close(breaks(problem), expected)
    assert all(face.transfer is None for face in problem._structure.interfaces)
    real = sp.Symbol("x", real=True)
    points = [-0.9, -0.3, 0.05, 0.2500005, 0.7, 0.9]
    close(matrix(problem, points)[:, 1, 0] - LAM, [coefficient.subs(x, real).doit().subs(real, at) for at in points])


def test_unused_branches_do_not_spoil_derivatives():
    terms = Piecewise((1 / sp.sqrt(a * x + a), x > 0), (a**2, True)) + Piecewise((1 / (a - 2), a > 2), (0, True))
    problem = state(d(u, 2) - (lam + terms) * u, params={a: 2})
    slope = jax.grad(lambda k: problem._structure.matrix(-1.0, 1.0, {"a": k})[1][0].real)
    close(jax.jit(jax.value_and_grad(slope))(2.0), [4, 2])


HEAVY = 1 + 3 * Heaviside(x)
CLAMPED = [*DIRICHLET, d(u).subs(x, -1), d(u).subs(x, 1)]


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        (Derivative(STEP * d(u), x) + lam * u, [[1, 0], [0, 1 / 4]]),
        (Derivative(d(u) / STEP, x) * STEP + lam * u, [[1, 0], [0, 4]]),
        (d(HEAVY * d(u)) + lam * u, [[1, 0], [0, 1 / 4]]),
        (d(sp.exp(x) * d(u) / HEAVY) + lam * u, [[1, 0], [0, 4]]),
        (HEAVY * d(u, 2) + lam * u, np.eye(2)),
        (Derivative(d(u) + STEP * u, x) + lam * u, [[1, 0], [-3, 1]]),
        (Derivative(STEP * u, x, 2) + lam * u, np.eye(2) / 4),
        (d(u, 2) + lam * (1 + a * DiracDelta(-3 * x)) * u, [[1, 0], [-2 * LAM / 3, 1]]),
        (Derivative(STEP * d(u), x) + (lam + DiracDelta(x)) * u, [[1, 0], [-1 / 4, 1 / 4]]),
        (d(u, 2) + (lam + d(sp.exp(-Abs(x)), 2)) * u, [[1, 0], [2, 1]]),
        # Rayleigh's equation at a kink: [(U - c) u' - U' u] = 0.
        ((Abs(x) - lam) * (d(u, 2) - u) - Derivative(Abs(x), x, 2) * u, [[1, 0], [-2 / LAM, 1]]),
        (Derivative(STEP * d(u, 2), x, 2) - lam * u, np.diag([1, 1, 1 / 4, 1 / 4])),
        (d(HEAVY * d(u, 2), 2) - lam * u, np.diag([1, 1, 1 / 4, 1 / 4])),
        # A rotational spring: [u''] = u'.
        (d(u, 4) - Derivative(DiracDelta(x) * d(u), x) - lam * u, np.eye(4) + np.diag([0, 1, 0], -1)),
    ],
)
def test_transfer_matrices(equation, expected):
    problem = state(equation, CLAMPED[: len(expected)], {a: 2})
    assert breaks(problem) == [0]
    close(problem._system.sample_transfer(0, LAM), expected)


def test_a_declared_interface_replaces_the_automatic_one():
    face = je.Interface(0, [[1, 0], [0, 7]])
    assert state(STEP * d(u, 2) + lam * u, interfaces=[face])._structure.interfaces == (face,)


def test_a_bare_interface_confirms_the_equation_as_it_stands():
    for term, ratio in ((STEP * d(u, 2), 1), (Derivative(STEP * d(u), x), 1 / 4)):
        problem = state(term + lam * u, interfaces=[je.Interface(0)])
        close(problem._system.sample_transfer(0, LAM), np.diag([1, ratio]))


def test_a_possibly_lost_delta_is_pointed_out():
    flow = Piecewise((x, x < 0), (0, True))
    with pytest.warns(UserWarning, match="drops the delta function"):
        state((flow - lam) * (d(u, 2) - u) - d(flow, 2) * u)


def test_parameters_move_ends_and_break_points():
    equation = d(u, 2) - (lam + Piecewise((x, x < a), (0, True))) * u
    problem = state(equation, [U(0), d(u).subs(x, b)], {a: 1, b: 3}, ends=(0, b)).with_params(a=2, b=8)
    close(matrix(problem, [0.5, 2]), [[[0, 2], [2 * (LAM + 1), 0]], [[0, 3], [3 * LAM, 0]]])
    slope = jax.jit(jax.grad(lambda k: problem.with_params(a=k)._system.matrix(0.5, LAM)[1, 0].real))
    close(slope(2.0), LAM.real + 2)  # of a (λ + a x)
    close(problem._system.position(np.array([1.0, 5.0])), [0.5, 2])
    with pytest.raises(je.ProblemError, match="a, b, the ends and break points are no longer in the order"):
        problem.with_params(a=9)


def test_a_break_point_that_moves_into_the_domain_is_noticed():
    problem = state(d(u, 2) + (lam + Heaviside(x - a)) * u, params={a: 2})
    close(matrix(problem.with_params(a=1.5), 0.9), [[0, 1], [-LAM, 0]])
    with pytest.raises(je.ProblemError, match="Call from_sympy again"):
        problem.with_params(a=0.999)


PLAIN = d(u, 2) + lam * u
BOTH = {"unknowns": [u, v], "conditions": [*DIRICHLET, V(-1), V(1)]}


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        (PLAIN + u**2, {}, r"Equation 1 .* nonlinear .* u\(x\)\*\*2"),
        (PLAIN + u * d(u), {}, "Equation 1 .* nonlinear"),
        (PLAIN + Abs(u), {}, "Equation 1 .* nonlinear"),
        ([PLAIN, d(v, 2) + sp.conjugate(u)], BOTH, "Equation 2 .* nonlinear"),
        (PLAIN + sp.sin(x), {}, r"Equation 1 .* inhomogeneous.* sin\(x\)"),
        (PLAIN + DiracDelta(x), {}, "Equation 1 .* inhomogeneous"),
        (PLAIN + a * u, {}, "no value for a in equation 1"),
        (PLAIN + v * u, {}, r"v\(x\), which is not among the unknowns"),
        (PLAIN + U(-x), {}, r"u\(-x\)"),
        (PLAIN + sp.Integral(u, (x, -1, 1)), {}, "integral"),
        (PLAIN + Abs(lam) * u, {}, "not holomorphic in lambda"),
        (PLAIN + sp.besselj(0, x) * u, {}, "equation 1 .* `besselj` has no counterpart"),
        (d(u, 2) + u, {}, "lambda appears in no"),
        (PLAIN == 0, {}, "sympy.Eq"),
        ([PLAIN, PLAIN], {}, "too many equations"),
        ([PLAIN + v, 2 * PLAIN + 2 * v], BOTH, "cannot be solved for: equation 2"),
        ([PLAIN + d(v, 2), d(u + v, 2) + v], BOTH, "too many conditions.* cannot all be solved for"),
        (a * d(u, 2) + d(u) + lam * u, {"params": {a: 0}}, "cannot be solved for in equation 1"),
        (Heaviside(x) * d(u, 2) + d(u) + lam * u, {}, "highest derivatives change"),
        (
            Derivative((1 - x**2) * d(u), x) + lam * u,
            {"conditions": [U(1) - U(-1)]},
            "equation 1 .* vanishes.* left end, x = -1",
        ),
        ((x - 0.3) ** 2 * d(u, 2) + lam * u, {}, "vanishes.* x = 0.3, inside"),
        (PLAIN + u / (x - 0.3), {}, "equation 1 .* singular at x = 0.3, inside"),
        (PLAIN + d(u) / x, {"ends": (0, 1), "conditions": [U(1) - U(0)]}, "singular at the left end"),
        (PLAIN + Piecewise((1, x < 0)) * u, {}, r"undefined .* \(0, 1\)"),
        (d(STEP * d(u)) + lam * u, {}, "ambiguous.* sympy.Derivative"),
        (PLAIN + DiracDelta(x, 1) * u, {}, "not determined how the solution crosses x = 0"),
        (PLAIN + DiracDelta(x) * d(u), {}, "not determined"),
        (HEAVY * d(u, 2) + (lam + DiracDelta(x)) * u, {}, "not determined"),
        (PLAIN + DiracDelta(x - 1) * u, {}, "delta function at the end"),
        (PLAIN + sp.sign(sp.sin(x)) * u, {"ends": (-oo, oo), "conditions": []}, "more than 100 points"),
        (PLAIN + Heaviside(x - a) * u, {"params": {a: 1}}, "coincide"),
        (PLAIN, {"conditions": [U(1)]}, "too few conditions: 1, where 2"),
        (PLAIN, {"conditions": CLAMPED}, "too many conditions: 4, where 2"),
        (PLAIN, {"ends": (0, oo), "conditions": [], "anchor": -1}, "too few or too many conditions"),
        (PLAIN, {"conditions": [U(1), 2 * U(1)]}, "Condition 2 .* dependent"),
        (PLAIN, {"conditions": [U(-1), Eq(U(1), 1)]}, "Condition 2 .* inhomogeneous"),
        (PLAIN, {"conditions": [U(-1), U(1) ** 2]}, "Condition 2 .* nonlinear"),
        (PLAIN, {"conditions": [U(-1), U(1) + a * U(-1)]}, "no value for a in condition 2"),
        (PLAIN, {"conditions": [U(-1), U(0)]}, "Condition 2 .* not an end"),
        (PLAIN, {"conditions": [U(-1), U(1).diff(x)]}, r"Condition 2 .*diff\(x\).subs"),
        (PLAIN, {"conditions": [U(-1), d(u)]}, "Condition 2 .* no free x"),
        (PLAIN, {"conditions": [U(-1), PLAIN.subs(x, 1)]}, "Condition 2 .* says nothing"),
        (PLAIN, {"ends": (1, -1)}, "reversed"),
        (PLAIN, {"ends": (-1, b)}, "no value for b in the right end"),
        (PLAIN, {"params": {lam: 1}}, "different names"),
        (PLAIN, {"unknowns": [a]}, "must be a function of x"),
    ],
)
def test_refusals_name_the_fault(equation, options, message):
    with pytest.raises(je.ProblemError, match=message):
        state(equation, **options)


# Plane Poiseuille flow at Re = 10⁴ and α = 1, from Chebyshev collocation; Orszag (1971) has the first eight digits.
ORR_SOMMERFELD = 0.237526488820 + 0.003739670623j


def test_orr_sommerfeld():
    def laplacian(f):
        return d(f, 2) - a**2 * f

    equation = Eq(laplacian(laplacian(u)), I * a * b * ((1 - x**2 - lam) * laplacian(u) + 2 * u))
    problem = state(equation, CLAMPED, {a: 1, b: 10**4})
    assert abs(je.refine(problem, 0.24).value - ORR_SOMMERFELD) < 1e-10


@pytest.mark.slow
def test_eady():
    conditions = [P(0) + lam * d(p).subs(x, 0), P(1) + (lam - 1) * d(p).subs(x, 1)]
    problem = state(Eq(d(p, 2), a**2 * p), conditions, {a: 1.6}, ends=(0, 1), unknowns=p)
    exact = 0.5 + 1j * np.sqrt((0.8 - np.tanh(0.8)) * (1 / np.tanh(0.8) - 0.8)) / 1.6
    assert abs(je.refine(problem, 0.5 + 0.2j, steps=200, method="ggem-rk").value - exact) < 1e-10


def test_conditions_that_couple_the_ends():
    problem = state(d(u, 2) + lam * u, [U(-1), Eq(d(u).subs(x, 1), sp.exp(I * a) * d(u).subs(x, -1))], {a: 1})
    close(rows(problem, 1), [[0, 0, 1, 0], [0, 1, 0, -np.exp(1j)]])  # acting on Y(b), then on the copy of Y(a)


@pytest.mark.parametrize(("unit", "centre"), [(1e-10, 0), (1e-4, 5), (1e6, 0), (1e6, -3e7)])
def test_a_switch_is_found_in_any_units(unit, centre):
    well = -Heaviside(sp.exp(-(((x - centre) / unit) ** 2)) - sp.exp(-1)) / unit**2
    problem = je.from_sympy(Eq(-d(u, 2) + well * u, lam * u), u, (x, -oo, oo), lam, anchor=-2 / unit**2)
    # The square well of depth and half-width 1: k tan k = √(1 - k²), so k = cos k.
    level = je.refine(problem, -0.45 / unit**2).value * unit**2
    assert abs(level - (0.7390851332151607**2 - 1)) < 1e-9


def test_rounding_makes_no_switch():
    potential = Heaviside(sp.cosh(x) - 1 - x**2 / 4)  # positive, though in floating point it is not near 0
    problem = state(-d(u, 2) + (potential - lam) * u)
    assert abs(je.refine(problem, 3.4).value - (1 + np.pi**2 / 4)) < 1e-10
