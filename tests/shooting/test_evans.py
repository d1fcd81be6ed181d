"""D itself: exact values, holomorphy, derivatives, and independence of the batch."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, gkdv, oscillator, string, turning_well, well

import jaxevans as je

CIRCLE = np.exp(2j * np.pi * np.arange(32) / 32)
WAVE = je.models.boussinesq(interval=(-8, 8))


def winding(values):
    values = np.asarray(values)
    turns = np.angle(np.roll(values, -1) / values)
    assert abs(turns).max() < 2.5
    return round(turns.sum() / (2 * np.pi))


@pytest.mark.slow
def test_a_string_has_the_exact_function():
    lam = np.array([[2.5, -3], [1 + 1j, 30]])
    root = np.sqrt(lam + 0j)
    np.testing.assert_allclose(je.evans(string(), lam, steps=8), -np.sin(np.pi * root) / root, rtol=1e-12)


def test_the_well_has_the_exact_function_in_katos_normalization():
    # D is the Wronskian of the Jost solutions, 2κ Π (κ - j)/(κ + j), over √κ for each of the two transports.
    lam = np.array([-2, -7 + 3j, 5 + 1e-3j, -1e-4, -30, 2 - 4j])
    kappa = np.sqrt(-lam)
    ratio = je.evans(well(), lam) / np.prod([(kappa - j) / (kappa + j) for j in range(1, 5)], axis=0)
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-9)
    assert abs(ratio[0].imag) < 1e-14


@pytest.mark.slow
def test_a_pulse_needs_no_path_and_so_reaches_beyond_the_cuts():
    def limit(lam, p):  # not the same function as the other end's, so both ends are transported
        return WAVE._structure.ends[0].limit(lam, p)

    front = je.Problem(WAVE._structure.matrix, (-8, 8), WAVE._structure.ends[0], je.Decay(limit), WAVE.params)
    lam = np.append(0.6 + 0.5 * CIRCLE[1:], -0.3)
    pulse, transported = (je.evans(problem, lam, steps=64) for problem in (WAVE, front))
    np.testing.assert_allclose(pulse[:-1], transported[:-1], rtol=1e-11)
    assert np.isfinite(pulse[-1]) and np.isnan(transported[-1])


@pytest.mark.slow
def test_d_is_nan_on_a_cut_and_only_there():
    assert np.isnan(je.evans(well(), [4, 4 + 1e-6j, np.nan, -3], steps=256)).tolist() == [True, False, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "ggem-rk", "riccati-qoge", "riccati-rk"])
def test_cauchys_formula_gives_d_and_its_autodiff_derivative(method):
    # The centre is the last lane. The other analytic methods share these representations and steppers.
    lam = np.append(0.3 + 0.1 * np.exp(2j * np.pi * np.arange(31) / 31), 0.3)
    d, slope = jax.jvp(lambda lam: je.evans(WAVE, lam, method=method, steps=128), (lam,), (np.ones(32, complex),))
    np.testing.assert_allclose(d[:-1].mean(), d[-1], rtol=1e-10)
    np.testing.assert_allclose((d[:-1] / (lam[:-1] - 0.3)).mean(), slope[-1], rtol=1e-10)


@pytest.mark.slow
def test_a_turning_far_field_gives_no_false_zero_or_pole():
    problem = turning_well()
    box = je.Rectangle(-20 - 1j, -0.5 + 1j).boundary(401)[:-1]
    values = je.evans(problem, box, steps=400)
    assert winding(values) == 4
    assert winding(je.evans(problem, je.Rectangle(-15 - 1j, -10 + 1j).boundary(401)[:-1], steps=400)) == 0
    # Shuffled, the points have no near neighbours, and each is reached by a path of its own.
    order = np.random.default_rng(0).permutation(400)
    np.testing.assert_allclose(je.evans(problem, box[order], steps=400), values[order], rtol=1e-10)


@pytest.mark.slow
def test_neighbours_do_not_carry_a_value_round_a_bounded_cut():
    # The rates are ±sqrt((λ - 1)/(λ + 1)), with a cut on [-1, 1] round which the transport changes sign.
    def limit(lam, p):
        return [[0, lam - 1], [1 / (lam + 1), 0]]

    problem = je.Problem(lambda x, lam, p: limit(lam, p), (0, 1), DIRICHLET, je.Decay(limit), anchor=2 + 0.1j)
    lam = 1.5 * np.exp(2j * np.pi * np.arange(48) / 48)
    together, reversed_ = (je.evans(problem, points, steps=4) for points in (lam, lam[::-1]))
    assert np.isfinite(together).all()
    np.testing.assert_allclose(together, reversed_[::-1], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ggem-rk", "ggem-lg"])
def test_wide_batches_agree_with_narrow_ones(method):
    # A small batch is served by series in λ, and a spread one by the fallback.
    for lam in (0.3 + 0.05 * CIRCLE, 40 + 39 * CIRCLE):
        wide = je.log_evans(WAVE, np.tile(lam, 2), method=method, steps=64)
        narrow = je.log_evans(WAVE, lam, method=method, steps=64)
        np.testing.assert_allclose(np.exp(wide[:32] - narrow), 1, rtol=1e-11)


@pytest.mark.slow
def test_forward_and_reverse_derivatives_match_differences():
    def d(z):
        return je.evans(base.with_params(shift=z[0], depth=z[1]), z[2] + 0.5j, mesh=mesh)

    def matrix(x, lam, p):
        return [[0, 1], [p["shift"] - p["depth"] / jnp.cosh(x) ** 2 - lam, p["shift"]]]

    base = je.Problem(
        matrix, (0, np.inf), je.Wall(lambda lam, p: [[lam, p["depth"]]]), je.Decay(), {"shift": 0.3, "depth": 2}, -1
    )
    mesh, z = np.linspace(0, 12, 49), np.array([0.3, 2.0, -3.0])
    differences = [(d(z + 1e-5 * e) - d(z - 1e-5 * e)) / 2e-5 for e in np.eye(3)]
    forward = jax.jvp(d, (z,), (np.array([1.0, 2, 3]),))[1]
    reverse = jax.grad(lambda z: d(z).real)(z)
    np.testing.assert_allclose(reverse, np.real(differences), rtol=1e-7)
    np.testing.assert_allclose(forward, np.dot(differences, [1, 2, 3]), rtol=1e-7)
    np.testing.assert_allclose(forward.real, reverse @ np.array([1, 2, 3]), rtol=1e-12)


@pytest.mark.slow
def test_log_evans_is_finite_where_d_overflows():
    lam = np.array([-1e6, -1e6 + 1])
    assert not np.isfinite(je.evans(string(), lam, steps=64)).any()
    kappa = np.sqrt(-lam)
    np.testing.assert_allclose(
        je.log_evans(string(), lam, steps=64).real, np.pi * kappa - np.log(2 * kappa), rtol=1e-13
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "compound"])
def test_every_split_from_none_to_all(method):
    # Y' = λ diag(1, 2, 3) Y, with the first m components fixed at the left and the others at the right.
    def matrix(x, lam, p):
        return lam * jnp.diag(jnp.arange(1.0, 4))

    for m in (0, 1, 3):
        problem = je.Problem(matrix, (0, 1), je.Wall(np.eye(3)[:m]), je.Wall(np.eye(3)[m:]))
        growth = 0.25 * sum(range(m + 1, 4)) - 0.75 * sum(range(1, m + 1))
        np.testing.assert_allclose(
            abs(je.evans(problem, 0.7, steps=3, match=0.25, method=method)), np.exp(0.7 * growth)
        )


@pytest.mark.slow
def test_unequal_widths_and_a_chosen_mesh():
    lam = 0.634507643483 + 0.1 * CIRCLE
    values = je.evans(gkdv(), lam)
    assert winding(values) == 1
    assert abs(values.mean() / (values / (0.1 * CIRCLE)).mean()) < 1e-10  # D/D' at the centre, by Cauchy's formula


class TestTransformations(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_vmap_matches_a_batch_with_no_mesh_given(self):
        lam = jnp.array([2.5, -3, 1 + 1j])
        mapped = self.variant(jax.vmap(lambda lam: je.evans(string(), lam)))(lam)
        np.testing.assert_allclose(mapped, -jnp.sin(np.pi * jnp.sqrt(lam)) / jnp.sqrt(lam), rtol=1e-10)


@pytest.mark.slow
def test_a_mesh_chosen_blind_gives_nan_where_it_does_not_suffice():
    problem = je.Problem(lambda x, lam, p: [[0, 1], [-lam * (1 + x), 0]], (0, 1), DIRICHLET, DIRICHLET)
    near, far = jax.jit(lambda lam: je.evans(problem, lam))(jnp.array([3.0, 3e5]))
    assert np.isfinite(near) and np.isnan(far)
    with pytest.raises(je.ProblemError, match="choose_mesh"):
        jax.jit(lambda lam: je.evans(oscillator(), lam))(1.0)


@pytest.mark.slow
def test_new_values_never_recompile():
    def matrix(x, lam, p):
        return [[0, 1], [-p["depth"] / jnp.cosh(x) ** 2 - lam, 0]]

    problem = je.Problem(matrix, (0, np.inf), DIRICHLET, je.Decay(), {"depth": 6}, -2)

    def run(depth, lam, steps, match):
        return complex(je.evans(problem.with_params(depth=depth), lam, steps=steps, match=match))

    first = run(6, -2, 100, 0)
    compiled = []

    def listener(event, duration, **_):
        compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        for depth, lam in [(6.5, -1.5), (np.float32(7), -1 + 1j), (np.array(3), np.float64(-4))]:
            assert run(depth, lam, 200, 0.5) != first
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert not [event for event in compiled if "backend_compile" in event]


def test_a_problem_passed_to_jit_is_traced_once():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def reynolds(problem):
        return problem.params["reynolds"]

    assert [reynolds(je.models.ekman(reynolds=value)) for value in (140, 140.5)] == [140, 140.5]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "ggem-lg", "ggem-rk"])
def test_lowering_for_cuda_needs_no_host_call_and_no_lapack(method):
    def with_slope(problem, lam):
        return jax.jvp(lambda lam: je.evans(problem, lam, method=method, steps=500), (lam,), (jnp.ones_like(lam),))

    traced = jax.jit(with_slope).trace(je.models.ekman(), np.zeros(400, complex))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "custom_call" not in text and "callback" not in text
