"""Times `stability`, `stability_map` and `floquet_spectrum`, on whatever device JAX finds.

Usage: python benchmarks/verdicts.py [verdicts] [hard] [map] [floquet]
"""

import sys
import time

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
import jax.numpy as jnp
from scipy.special import mathieu_a, mathieu_b

import jaxevans as je

models = je.models
WAVES = {
    "Boussinesq, c = {}": (models.boussinesq, "real", (0.4, 0.6)),
    "gKdV, power {}": (models.gkdv, "real", (5, 3)),
    "Autocatalysis, m = {}": (lambda m: models.autocatalysis(m=m), "real", (9, 8)),
    "Ekman, Re = {}": (models.ekman, "real", (140, 50)),
    "Poiseuille, Re = {}": (models.poiseuille, "imag", (10000, 5000)),
    "Blasius, Re = {}": (models.blasius, "imag", (580, 200)),
    "Rayleigh–Bénard, Ra = {}": (models.rayleigh_benard, "real", (2000, 1700)),
    "Burgers, ν = {}": (lambda nu: models.burgers(viscosity=nu), "real", (1,)),
    "Nagumo, a = {}": (models.nagumo, "real", (0.25,)),
}


def timed(function, *args, **options):
    """The result, and the wall and CPU times in words."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*args, progress=False, **options)
    return result, f"{time.perf_counter() - wall:.2g} s ({time.process_time() - cpu:.2g} s of CPU)"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict_row(name, problem, growth):
    verdict, took = [timed(je.stability, problem, growth=growth) for _ in range(2)][-1]
    found = ", ".join(f"{lam:.10f}" for lam in verdict.unstable.values)
    row(name, verdict.stable, found, f"{verdict.radius:.2g}", took)


def verdicts():
    for name, (make, growth, values) in WAVES.items():
        for value in values:
            verdict_row(name.format(value), make(value), growth)


def _stratified(z, lam, p):
    """(λ + kU)Nφ - kU″φ - kNψ / 1600 = 0 and (λ + kU)ψ = kφ, with U = tanh z and N = ∂² - k². Y is (φ, φ′)."""
    k, flow, shear = 0.2, jnp.tanh(z), 1 / jnp.cosh(z) ** 2
    s, slope, bend, e = lam + k * flow, k * shear, -2 * k * flow * shear, k**2 / 1600
    leading = s - e / s
    return [
        [0, 1],
        [k**2 + (bend + e * (2 * slope**2 / s**3 - bend / s**2)) / leading, -2 * e * slope / s**2 / leading],
    ]


def _radial(r, lam, p):
    q = 9 / jnp.cosh(1.3 * r) ** 2
    return [[0, 1, 0, 0], [1 - 3 * q, -2 / r, lam, 0], [0, 0, 0, 1], [-lam, 0, 1 - q, -2 / r]]


def _beck(x, lam, p):
    return [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [-(lam**2) - 0.1 * lam, 0, -19, 0]]


def hard():
    """Verdicts with a cut, a multiple root or countless eigenvalues along the edge."""
    wall = je.Wall([[1, 0]])
    cases = {
        "Mixing layer": (models.mixing_layer(), "imag"),
        "Mixing layer, α = 1.2": (models.mixing_layer(1.2), "imag"),
        "Stratified shear layer": (
            je.Problem(_stratified, (-2.5 * np.pi, 2.5 * np.pi), wall, wall, anchor=-1j),
            lambda lam: -lam.imag,
        ),
        "Fisher's front": (je.travelling_wave(lambda u, p: u * (1 - u), 1, 1, 0, speed=2, fixed_speed=True), "real"),
        "A radial soliton": (je.Problem(_radial, (0, np.inf), je.Regular(), je.Decay()), "real"),
        "Boussinesq, c = 0.4999": (models.boussinesq(0.4999), "real"),
        "Beck's damped column": (je.Problem(_beck, (0, 1), je.Wall(np.eye(4)[:2]), je.Wall(np.eye(4)[2:])), "real"),
    }
    for name, (problem, growth) in cases.items():
        verdict_row(name, problem, growth)


def ekman_map():
    layer, axes = models.ekman(114), {"epsilon": np.linspace(-0.8, 0.4, 40), "gamma": np.linspace(0.1, 0.9, 40)}
    je.stability(layer)
    chart, took = timed(je.stability_map, layer, axes)
    row("Ekman map, 40 × 40", f"{chart.unstable.sum()} unstable, {len(chart.curves)} curves", took)
    # On the boundary the leading eigenvalue is neutral.
    worst = 0.0
    for epsilon, gamma in np.concatenate(chart.curves)[::10]:
        there = layer.with_params(epsilon=epsilon, gamma=gamma)
        found = je.eigenvalues(there, je.Rectangle(-1e-5 - 1j, 1 + 1j), progress=False)
        worst = max(worst, abs(found.values.real.max()))
    row("Greatest |growth| at every tenth point of its boundary", f"{worst:.1e}")
    return chart


def floquet():
    mathieu = je.periodic(lambda x, lam, p: [[0, 1], [10 * jnp.cos(2 * x) - lam, 0]], (0, np.pi))
    bands, took = [timed(je.floquet_spectrum, mathieu, je.Rectangle(-10 - 1j, 25.53 + 1j)) for _ in range(2)][-1]
    edges = np.array([(curve.real.min(), curve.real.max()) for curve in bands.curves])
    error = abs(edges - [(mathieu_a(m, 5), mathieu_b(m + 1, 5)) for m in range(5)]).max()
    row("Five bands of Mathieu's equation", f"edges within {error:.0e} of SciPy's", took)


if __name__ == "__main__":
    sections = {"verdicts": verdicts, "hard": hard, "map": ekman_map, "floquet": floquet}
    for name in sys.argv[1:] or sections:
        sections[name]()
