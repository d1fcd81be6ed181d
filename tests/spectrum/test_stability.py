import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from problems import AUTOCATALYSIS, DIRICHLET, EKMAN, LINE, boussinesq_eigenvalue, eady, string, well

import jaxevans as je
from jaxevans.problem.statement import known_system
from jaxevans.spectrum.bound.survey import Survey
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.signs import by_sign
from jaxevans.spectrum.subsets import extended, no_spectrum

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")
models = je.models


def on_the_line(matrix, params=None, **options):
    return je.Problem(matrix, LINE, je.Decay(), je.Decay(), params, **options)


def survey(problem, growth="real"):
    return Survey.of(known_system(problem, "stability"), Growth(growth))


@pytest.mark.parametrize(
    ("make", "growth", "unstable", "zeros"),
    [
        (lambda: models.boussinesq(0.4), "real", [boussinesq_eigenvalue(0.4)], 2),
        (lambda: models.boussinesq(0.6), "real", [], 2),
        (lambda: models.gkdv(5), "real", [0.634507643483], 2),
        (lambda: models.gkdv(3), "real", [], 2),
        (lambda: models.autocatalysis(m=9), "real", [np.conj(AUTOCATALYSIS[9]), AUTOCATALYSIS[9]], 1),
        (lambda: models.autocatalysis(m=8), "real", [], 1),
        (lambda: models.ekman(140), "real", [EKMAN], 0),
        (lambda: models.ekman(50), "real", [], 0),
        (lambda: models.poiseuille(5000), "imag", [], 0),
    ],
)
def test_models_on_both_sides_of_their_thresholds(make, growth, unstable, zeros):
    verdict = je.stability(make(), growth=growth)
    assert verdict.stable is (not unstable) and verdict.essential <= 0 and len(verdict.unstable) == len(unstable)
    np.testing.assert_allclose(verdict.unstable.values, unstable, rtol=0, atol=1e-9)
    neutral = verdict.neutral
    assert neutral.multiplicities.sum() == zeros and (abs(neutral.values) <= np.minimum(neutral.errors, 1e-3)).all()
    assert repr(verdict).startswith("Unstable" if unstable else "Stable") and len(repr(verdict).splitlines()) < 9


def test_a_weak_instability_beside_a_root_on_a_cut():
    with pytest.warns(je.AccuracyWarning):
        verdict = je.stability(models.boussinesq(0.4995))
    assert verdict.stable is False and abs(verdict.unstable.values - boussinesq_eigenvalue(0.4995)) < 1e-7


@pytest.mark.slow
def test_an_instability_that_merges_into_a_root_on_a_cut_is_never_called_stable():
    with pytest.warns(je.AccuracyWarning):
        verdicts = [je.stability(models.boussinesq(c)) for c in (0.4999, 0.49993, 0.49998, 0.5001)]
    assert [verdict.stable for verdict in verdicts[:2]] == [False, False]
    assert verdicts[2].stable is not True and verdicts[3].stable is True
    assert abs(verdicts[0].unstable.values - boussinesq_eigenvalue(0.4999)) < verdicts[0].unstable.errors < 1e-5


def _diffusion(x, lam, p):
    return [[0, 1], [lam + 1, 0]]


def _narrow(x, lam, p):
    s = p["root"] * p["width"]
    return [[0, 1], [lam + 1 - s * (s + 1) / (p["width"] * jnp.cosh((x - 0.3) / p["width"])) ** 2, 0]]


def _detuned(x, lam, p):
    return [[0, 1], [lam - 1j * p["lam"].imag + 0.5 - 2 / jnp.cosh(x) ** 2, 0]]


def _hiding(kind, lam):
    """A problem that is stable but for one eigenvalue, and that eigenvalue."""
    root, half_line = np.sqrt(lam + 1), (0, np.inf)
    if kind == "Robin":
        return je.Problem(_diffusion, half_line, _ROBIN, je.Decay(), {"root": root}), lam
    if kind == "delta":
        return on_the_line(_diffusion, {"root": root}, interfaces=[_DELTA]), lam
    if kind == "narrow well":
        return on_the_line(_narrow, {"root": root, "width": 0.3 / abs(root)}), lam
    if kind == "fast oscillation":
        return on_the_line(_detuned, {"lam": lam}, anchor=1), 0.5 + 1j * lam.imag
    return je.Problem(_diffusion, (0, 1), _FACTOR, DIRICHLET, {"lam": lam}), lam


_ROBIN = je.Wall(lambda lam, p: [[p["root"], 1]])
_FACTOR = je.Wall(lambda lam, p: [[lam - p["lam"], 0]])
_DELTA = je.Interface(0.0, lambda lam, p: [[1, 0], [-2 * p["root"], 1]])
KINDS = ["Robin", "delta", "narrow well", "fast oscillation", "factor in a wall"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_radius_holds_a_hidden_eigenvalue_of_any_size_and_direction(kind):
    random = np.random.default_rng(KINDS.index(kind))
    for size, angle in zip(10 ** random.uniform(0, 5, 4), np.pi / 2 * np.sin(random.uniform(-1.57, 1.57, 4))):
        problem, lam = _hiding(kind, size * np.exp(1j * angle))
        found = survey(problem)
        assert found.bounded and abs(lam) < found.radius < 1e3 * abs(lam)


@pytest.mark.parametrize("kind", ["Robin", "narrow well"])
def test_a_hidden_eigenvalue_is_found(kind):
    problem, lam = _hiding(kind, 1e4 * np.exp(1.5j))
    verdict = je.stability(problem)
    assert verdict.stable is False and verdict.unstable.values == pytest.approx([lam], rel=1e-9)


def test_the_radius_holds_a_zero_that_a_pole_hides():
    wall = je.Wall(lambda lam, p: [[1 + 1 / (lam - 3e4 - 5e4j), 0]])
    assert 6e4 < survey(je.Problem(_diffusion, (0, 1), wall, DIRICHLET)).radius < 1e6


def test_the_radius_holds_a_resonance_with_a_ripple():
    def matrix(x, lam, p):  # two waves of opposite energy, which the ripple couples near λ = ±30i
        ripple = 3 * jnp.cos(60 * x) / jnp.cosh(x)
        return [[lam, -ripple], [ripple, -lam]]

    assert 30 < survey(on_the_line(matrix)).radius < 1e4


def _damped(x, lam, p):
    return [[0, 1], [lam**2 + 2 * p["damping"] * lam, 0]]


@pytest.mark.parametrize(("damping", "stable"), [(0.01, True), (0.0, None), (-0.01, False)])
def test_eigenvalues_that_go_on_along_the_axis(damping, stable):
    verdict = je.stability(je.Problem(_damped, (0, 1), DIRICHLET, DIRICHLET, {"damping": damping}))
    assert verdict.stable is stable and ("search went as far as" in repr(verdict)) == (stable is not True)
    assert (len(verdict.neutral) > 10) == (stable is None)


def test_eigenvalues_on_the_edge_that_begin_far_out():
    far = je.Problem(lambda x, lam, p: [[0, 1], [1e6 - lam, 0]], (0, np.pi), DIRICHLET, DIRICHLET)  # 1e6 + n²
    assert not survey(far, "imag").bounded


def test_an_ill_posed_problem_is_not_stable():
    verdict = je.stability(string())
    assert verdict.stable is False and "ill posed" in repr(verdict)
    np.testing.assert_allclose(verdict.unstable.values, np.arange(1, len(verdict.unstable) + 1) ** 2)
    assert survey(well()).essential.growth == np.inf


def test_fishers_front_is_unstable_by_its_essential_spectrum():
    def matrix(x, lam, p):  # Ablowitz and Zeppetella's front, of speed 5/√6
        return [[0, 1], [lam - 1 + (1 - jnp.tanh(x / 24**0.5)) ** 2 / 2, -5 / 6**0.5]]

    verdict = je.stability(on_the_line(matrix, anchor=2))
    assert verdict.stable is False and verdict.essential == pytest.approx(1, abs=1e-10) and not len(verdict.unstable)
    assert repr(verdict).startswith("Unstable: the essential spectrum grows.")
    # It is faster than the spreading speed 2, so the weights between the far field's two rates sweep the growth away.
    assert verdict.instability == "convective" and 2 / 6**0.5 < verdict.weights[1] < 3 / 6**0.5


def _turing(x, lam, p):
    """λ = 1e-4 - (100 - ξ²)², a narrow peak, beneath λ = -0.01 - ξ² at nearly every ξ."""
    narrow = jnp.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [1e-4 - 1e4 - lam, 0, -200, 0]])
    return jnp.pad(narrow, (0, 2)) + jnp.pad(jnp.array([[0, 1], [lam + 0.01, 0]]), (4, 0))


@pytest.mark.parametrize(
    ("matrix", "greatest"),
    [
        (_turing, 1e-4),
        (lambda x, lam, p: [[0, 1], [lam**2 + 0.2 * lam + 1, 0]], -0.1),
        (lambda x, lam, p: [[0, 1], [lam + 1 + 0.5 / (lam + 0.2), 0]], -0.2),  # approached as ξ → ∞
        (lambda x, lam, p: [[0, 1], [lam - 0.5 * jnp.exp(-2 * lam), 0]], 0.5671432904097838 / 2),  # W(1)/2
        (lambda x, lam, p: [[0, 1], [lam - 1 / jnp.sqrt(1 + x**2), 0]], 0),
        (lambda x, lam, p: [[0, 1, 0], [0, 0, 1], [-lam - 1, 1, -1e-3]], np.inf),
    ],
)
def test_the_greatest_growth_on_the_essential_spectrum(matrix, greatest):
    assert survey(on_the_line(matrix)).essential.growth == pytest.approx(greatest, rel=1e-5, abs=0)


def test_an_anchor_on_the_wrong_side_is_refused():
    with pytest.raises(je.ProblemError, match="anchor"):
        je.stability(on_the_line(lambda x, lam, p: [[lam + 1 - 1 / jnp.cosh(x)]], anchor=-2))


def test_other_growths():
    verdict = je.stability(well(), growth=lambda lam, p: -lam.real - p["depth"] / 5)
    assert verdict.essential == pytest.approx(-4) and verdict.neutral.values == pytest.approx([-4])
    assert verdict.unstable.values == pytest.approx([-16, -9])
    rate = np.sqrt((1 / np.tanh(0.8) - 0.8) * (0.8 - np.tanh(0.8))) / 1.6
    assert je.stability(eady(), growth=jnp.imag).unstable.values == pytest.approx([0.5 + 1j * rate])


@pytest.mark.parametrize(("unit", "length", "slope"), [(1e-20, 1e-9, 1e12), (1e15, 1e6, 1e-12)])
def test_units(unit, length, slope):
    def matrix(x, lam, p):
        return [[0, slope / length], [(lam / unit - 20) / (slope * length), 0]]

    verdict = je.stability(je.Problem(matrix, (0, length), DIRICHLET, DIRICHLET))
    assert verdict.unstable.values / unit == pytest.approx([20 - np.pi**2], rel=1e-9) and verdict.radius < 1e4 * unit


def test_singular_ends():
    legendre = je.Problem(lambda x, lam, p: [[0, 1 / (1 - x**2)], [lam - 2, 0]], (-1, 1), je.Regular(), je.Regular())
    verdict = je.stability(legendre)
    assert verdict.unstable.values == pytest.approx([2]) and abs(verdict.neutral.values) == pytest.approx([0], abs=1e-9)
    assert verdict.radius < 1e3 and "No eigenvalue grows beyond" in repr(verdict)


def _eckhaus(x, lam, p):
    """The Ginzburg-Landau wave √(1 - q²) exp(iqx), perturbed in amplitude and phase."""
    q = p["q"]
    return [[0, 1, 0, 0], [lam + 2 * (1 - q**2), 0, 0, 2 * q], [0, 0, 0, 1], [0, -2 * q, lam, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("square", [0.3, 0.34])
def test_a_periodic_problem_is_judged_over_all_phases(square):
    verdict = je.stability(je.periodic(_eckhaus, (0, 5), {"q": square**0.5}))
    greatest = max(3 * square - 1, 0) ** 2 / (4 * square)
    assert verdict.stable is (greatest == 0) and verdict.essential == pytest.approx(greatest, abs=1e-8)
    assert verdict.unstable.values.real.max(initial=0) == verdict.essential and len(verdict.neutral) == 1


def _swift_hohenberg(x, lam, p):
    """λu = 0.005u - (1 + ∂²)²u, which grows fastest at the wavenumber 1."""
    return [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0.005 - 1 - lam, 0, -2, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("period", [3, 0.15])
def test_a_peak_between_the_phases(period):
    verdict = je.stability(je.periodic(_swift_hohenberg, (0, period)))
    assert verdict.stable is False and verdict.essential == pytest.approx(0.005, abs=1e-9)


def _colliding(x, lam, p):
    """Two waves that meet at the wavenumber -detuning / 2, where the growth is coupling - damping."""
    return [[-(lam + p["damping"]), p["coupling"]], [-p["coupling"], lam + p["damping"] - 1j * p["detuning"]]]


@pytest.mark.parametrize("coupling", [0.05, 1e-7])
def test_a_bubble_where_two_far_field_branches_collide(coupling):
    problem = on_the_line(_colliding, {"damping": coupling / 5, "coupling": coupling, "detuning": 10})
    assert survey(problem).essential.growth == pytest.approx(0.8 * coupling, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [0.05, 1e-4])
def test_a_bubble_where_two_bands_collide(coupling):
    params = {"damping": 0.4 * coupling, "coupling": coupling, "detuning": 1.3}
    verdict = je.stability(je.periodic(_colliding, (0, 1), params))
    assert verdict.stable is False and verdict.essential == pytest.approx(0.6 * coupling, abs=1e-9)
    assert "at phase -0.65" in repr(verdict)


def test_a_root_with_a_wide_error_is_not_neutral():
    problem = string()
    lams, errors, counts = [0.5, 1e-9, 1e-9j, -1e3], [2.0, 1e-7, 0.5, 1.0], [8, 2, 1, 1]
    spectrum = extended(no_spectrum(problem, je.Circle(0, 2e3)), lams, counts, errors, [False] * 4)
    found = by_sign(known_system(problem, ""), spectrum, Growth("real"))
    assert found.neutral.values.tolist() == [1e-9] and not len(found.unstable) and "9 eigenvalues" in found.doubt


def test_a_problems_own_growth_is_the_default():
    assert je.stability(models.poiseuille(1000)).stable is True


@pytest.mark.slow
def test_undamped_waves_beside_an_axis():
    def soliton(r, lam, p):
        q = 9 / jnp.cosh(1.3 * r) ** 2
        return [[0, 1, 0, 0], [1 - 3 * q, -2 / r, lam, 0], [0, 0, 0, 1], [-lam, 0, 1 - q, -2 / r]]

    verdict = je.stability(je.Problem(soliton, (0, np.inf), je.Regular(), je.Decay()))
    assert verdict.unstable.values == pytest.approx([0.96693583, 2.44315768], abs=1e-8)  # by collocation
    assert verdict.complete and verdict.radius < 100

    # In a wide ball, thousands of neutral eigenvalues lie nearer to 0 than the two that grow.
    verdict = je.stability(je.Problem(soliton, (0, 300), je.Regular(), je.Wall(np.eye(4)[::2])))
    assert verdict.unstable.values == pytest.approx([0.96693583, 2.44315768], abs=1e-8) and not verdict.complete

    def drum(r, lam, p):
        return [[0, 1], [lam**2 + p["damping"] * lam + 4 / r**2, -1 / r]]

    damped = je.Problem(drum, (0, 1), je.Regular(), DIRICHLET, {"damping": 0.1})
    assert [je.stability(damped.with_params(damping=a)).stable for a in (0.1, 0, -0.1)] == [True, None, False]


@pytest.mark.slow
def test_a_trap_does_not_shrink_the_search():
    verdict = je.stability(on_the_line(lambda x, lam, p: [[0, 1], [1j * (lam - 0.5) + x**2, 0]]))
    assert verdict.unstable.values[np.argsort(verdict.unstable.values.imag)][:9] == pytest.approx(
        0.5 + 1j * np.arange(1, 18, 2)
    )
    assert not verdict.complete and repr(verdict).startswith("Unstable, but the search stopped short at")


def test_a_well_beside_a_potential_without_bound():
    def matrix(x, lam, p):  # the well alone gives λ = 900 + 3000i, and the potential adds about -0.01
        s = jnp.sqrt(900 + 3000j) / 10
        return [[0, 1], [lam + x**4 - 100 * s * (s + 1) / jnp.cosh(10 * x) ** 2, 0]]

    assert abs(900 + 3000j) < survey(on_the_line(matrix)).radius < 1e5


@pytest.mark.parametrize(("load", "stable"), [(20.0, True), (20.1, False)])
def test_becks_column_with_light_damping(load, stable):
    def matrix(x, lam, p):  # it flutters from a load of 20.05 (Beck, 1952)
        return [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [-(lam**2) - 0.01 * lam, 0, -p["load"], 0]]

    clamped, free = je.Wall(np.eye(4)[:2]), je.Wall(np.eye(4)[2:])
    assert je.stability(je.Problem(matrix, (0, 1), clamped, free, {"load": load})).stable is stable


@pytest.mark.slow
def test_critical_layers_on_the_edge():
    verdict = je.stability(models.mixing_layer(), growth="imag")
    assert verdict.unstable.values == pytest.approx([0.42668022j], abs=1e-8) and "critical layers" in verdict.notes[0]


def test_ctrl_c_keeps_what_was_found(monkeypatch):
    def interrupted(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxevans.spectrum.edge.examined", interrupted)
    with pytest.warns(je.AccuracyWarning, match="interrupted"):
        verdict = je.stability(on_the_line(_diffusion, {"root": 2 + 0j}, interfaces=[_DELTA]))
    assert verdict.stable is False and not verdict.complete and verdict.unstable.values == pytest.approx([3])


def test_the_plot():
    ax = je.plot.spectrum(je.stability(on_the_line(_diffusion, {"root": 2 + 0j}, interfaces=[_DELTA])))
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    assert drawn["unstable"] == pytest.approx([3]) and "essential spectrum" in drawn
    assert ax.get_title() == "unstable" and 3 < ax.get_xlim()[1] < 6
