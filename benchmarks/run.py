"""Times values of D, the classical methods and compilation, on whatever device JAX finds.

Usage: python benchmarks/run.py [SECTION ...]
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
import baselines
import jax.numpy as jnp

import jaxevans as je

EKMAN = 0.001591270932354 - 0.116914118847987j
BOX = je.Rectangle(-0.122j, 0.01 - 0.112j)
GRID = (np.linspace(0, 0.01, 20) + 1j * np.linspace(-0.122, -0.112, 20)[:, None]).ravel()
PRELUDE = "import jax, time; jax.config.update('jax_enable_x64', True); import jaxevans as je\n"


def once(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def warm(call, runs=7):
    """The least time of several calls, after one that compiles."""
    return min([once(call) for _ in range(runs + 1)][1:])


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ms(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def fresh(program, **environment):
    """The output of a new process, which has compiled nothing."""
    arguments = [sys.executable, *program] if isinstance(program, list) else [sys.executable, "-c", PRELUDE + program]
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    return subprocess.run(arguments, env=inherited | environment, capture_output=True, text=True, check=True).stdout


def ekman():
    """Ekman on [0, 10], 500 steps: time for each λ, and the gain on plain JAX"""
    problem = je.models.ekman(interval=(0, 10))
    far = je.Decay(lambda lam, p: baselines.ekman_dense(800.0, lam))
    dense = je.Problem(baselines.ekman_dense, (0, 10), je.Wall(np.eye(6)[[0, 1, 4]]), far)
    wide = 0.5 + 0.45 * np.exp(2j * np.pi * np.arange(400) / 400)
    for method in ("ggem-rk", "ggem-lg"):
        baseline = baselines.plain_ggem(method == "ggem-lg")
        plain = warm(lambda f=baseline: f(GRID), 3) / 400
        row(method, "plain JAX, no far field", f"{plain * 1e6:.4g} µs", "")

        def d(lam, method=method):
            return je.evans(problem, lam, method=method, steps=500)

        def mapped(problem, method=method):
            return je.evans_map(problem, BOX, 128, method=method, steps=500).values

        compiled = jax.jit(d)
        with_slope = jax.jit(lambda lam, d=d: jax.jvp(d, (lam,), (jnp.ones_like(lam),)))
        for name, call, count in [
            ("`evans`, 20×20", lambda d=d: d(GRID), 400),
            ("the same under `jit`", lambda f=compiled: f(GRID), 400),
            ("the same with D′", lambda f=with_slope: f(GRID), 400),
            ("`evans`, 400 λ on a circle of radius 0.45", lambda d=d: d(wide), 400),
            ("`evans_map`, 128×128", lambda f=mapped: f(problem), 128**2),
            ("the same with a dense A", lambda f=mapped: f(dense), 128**2),
        ]:
            each = warm(call) / count
            row(method, name, f"{each * 1e6:.3g} µs", f"{plain / each:.0f}×")


def boussinesq():
    """Boussinesq on [-8, 8], D at 400 λ on a circle, each at least as accurate as solve_ivp at rtol 1e-8"""
    problem, lam = je.models.boussinesq(interval=(-8, 8)), 0.16 + 0.1 * np.exp(2j * np.pi * np.arange(400) / 400)
    some, exact = lam[::40], je.evans(problem, lam, steps=1000)
    careful = np.array([baselines.boussinesq_by_solve_ivp(z, 1e-13) for z in some])
    for name in ("RK45", "DOP853"):

        def scipy(name=name):
            return np.array([baselines.boussinesq_by_solve_ivp(z, 1e-8, method=name) for z in some])

        error, seconds = abs(scipy() / careful - 1).max(), warm(scipy, 3) / len(some)
        meshes = (je.choose_mesh(problem, lam, tol=tol) for tol in 10 ** np.arange(-3, -11, -0.5))
        mesh = next(x for x in meshes if abs(je.evans(problem, lam, mesh=x) / exact - 1).max() <= error)
        ours = warm(lambda x=mesh: je.evans(problem, lam, mesh=x)) / 400
        cells = f"error {error:.0e}", ms(seconds), f"{len(mesh)} nodes", f"{ours * 1e6:.3g} µs"
        row(name, *cells, f"{seconds / ours:.0f}×")


def _least_mesh(problem, guess, exact, method=None):
    """The smallest of `choose_mesh`'s meshes that reaches 1e-10, and does so with all finer ones."""
    best = None
    for tol in 10.0 ** np.arange(-11, -1.9, 0.5):
        mesh = je.choose_mesh(problem, guess, tol=tol, method=method)
        if not abs(je.refine(problem, guess, mesh=mesh, method=method).value - exact) < 1e-10:
            break
        best = mesh
    return best


def eigenvalue():
    """The Ekman eigenvalue to 1e-10 from 0.002 - 0.117i"""
    problem, guess = je.models.ekman(), 0.002 - 0.117j
    size, stretch = next(
        (size, stretch)
        for size in range(24, 200, 4)
        for stretch in (2, 3, 4, 6)
        if all(abs(baselines.ekman_by_collocation(n, stretch) - EKMAN) < 1e-10 for n in (size, size + 4))
    )
    theirs, mesh = warm(lambda: baselines.ekman_by_collocation(size, stretch), 20), _least_mesh(problem, guess, EKMAN)
    ours = warm(lambda: je.refine(problem, guess, mesh=mesh).value, 20)
    row(f"collocation, {size} points, shift and invert", ms(theirs), "")
    row(f"`refine`, {len(mesh)} nodes given, with its error estimate", ms(ours), f"{theirs / ours:.2g}×")
    row("`refine`, choosing its own mesh", ms(warm(lambda: je.refine(problem, guess).value)), "")


def methods():
    """Boussinesq on [-8, 8]: the eigenvalue's error and the time of `refine`, at 32, 128, 512 and 2048 steps"""
    problem = je.models.boussinesq(interval=(-8, 8))
    exact = je.refine(problem, 0.155, steps=1000, tol=1e-14).value
    for method in (None, "ggem-lg", "ggem-rk", "riccati-rk", "mobius-magnus", "riccati-qoge", "co-rk", "compound"):
        calls = [lambda n=n, m=method: je.refine(problem, 0.155, method=m, steps=n).value for n in (32, 128, 512, 2048)]
        row(method or "default", *(f"{abs(call() - exact):.0e}, {ms(warm(call))}" for call in calls))


def default():
    """Time of `refine` to 1e-10 on the least graded mesh: Ekman, then Orr-Sommerfeld at Re = 10⁴"""
    cases = [
        (je.models.ekman(), 0.002 - 0.117j, EKMAN),
        (je.models.poiseuille(), 0.2375 + 0.0037j, 0.237526488820 + 0.003739670623j),
    ]
    swapping = je.Method(je.methods.Swapping(), je.methods.Magnus6())
    for name, method in [("default", None), ("ggem-lg",) * 2, ("ggem-rk",) * 2, ("Swapping, Magnus6", swapping)]:
        cells = []
        for problem, guess, exact in cases:
            mesh = _least_mesh(problem, guess, exact, method)
            seconds = warm(lambda p=problem, g=guess, x=mesh, m=method: je.refine(p, g, mesh=x, method=m).value)
            cells.append(f"{len(mesh)} nodes, {ms(seconds)}")
        row(name, *cells)


def large():
    """Coupled channels with k = n/2, 128 steps, one λ: error of the eigenvalue, then compilation and time of D"""
    for n in (8, 16, 32, 64, 128, 200):
        # -u'' + V u = λu on [0, π] with V symmetric, whose least eigenvalue 0 gives λ = 1.
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=(n // 2, n // 2)))[0]
        params = {
            "base": np.kron([[0, 1], [0, 0]], np.eye(n // 2))
            + np.kron([[0, 0], [1, 0]], turn * np.linspace(0, 20, n // 2) @ turn.T)
        }
        wall = je.Wall(np.eye(n)[: n // 2])
        problem = je.Problem(
            lambda x, lam, p, n=n: p["base"] - lam * jnp.eye(n, k=-n // 2), (0, np.pi), wall, wall, params
        )
        cells = []
        for method in ("ggem-rk", "co-rk"):

            def call(problem=problem, method=method):
                return je.log_evans(problem, 1.1 + 0.1j, method=method, steps=128)

            first, seconds = once(call), warm(call, 2)
            cells += [f"{first - seconds:.1f} s", ms(seconds)]
        row(n, f"{abs(je.refine(problem, 1 + 1e-6, method='ggem-rk', steps=128, tol=1e-8).value - 1):.0e}", *cells)


def derivatives():
    """Three eigenvalues of a potential with 50 parameters, and the gradient of a loss in them"""
    centres = np.linspace(-4, 4, 50)

    def matrix(x, lam, p):
        return [[0, 1], [x**2 + p["heights"] @ jnp.exp(-10 * (x - centres) ** 2) - lam, 0]]

    problem = je.Problem(matrix, (-np.inf, np.inf), je.Decay(), je.Decay(), {"heights": np.zeros(50)}, anchor=-1)
    mesh, heights = je.choose_mesh(problem, [1, 3, 5], tol=1e-7), np.full(50, 0.01)

    def loss(heights):
        return (je.refine(problem.with_params(heights=heights), np.array([1, 3, 5]), mesh=mesh).value.real ** 2).sum()

    value, gradient = (warm(lambda f=f: f(heights)) for f in (jax.jit(loss), jax.jit(jax.value_and_grad(loss))))
    row("eigenvalues", ms(value), "")
    row("with the gradient", ms(gradient), f"{gradient / value:.2g}×")


def cold():
    """New processes: the first call, with compilation, and then a second"""
    twice = "for _ in range(2):\n start = time.time(); jax.block_until_ready({}); print(time.time() - start)"
    grid = "jax.numpy.linspace(-0.122j, 0.01 - 0.112j, 400)"
    curve = "je.neutral_curve(je.models.ekman(epsilon=-0.407, gamma=0.316), -0.19j, ('epsilon', 'gamma')).points"
    for name, call in [
        ("`evans`, Ekman, 400 λ, ggem-rk", f"je.evans(je.models.ekman(), {grid}, method='ggem-rk', steps=500)"),
        ("`evans`, Ekman, 400 λ, ggem-lg", f"je.evans(je.models.ekman(), {grid}, method='ggem-lg', steps=500)"),
        ("`refine`, Ekman", "je.refine(je.models.ekman(), 0.002 - 0.117j)"),
        ("`eigenvalues`, Orr-Sommerfeld", "je.eigenvalues(je.models.poiseuille(), je.Rectangle(0.1-0.1j, 1+0.05j))"),
        ("`neutral_curve`, Ekman at Re = 140", curve),
    ]:
        row(name, *(ms(float(line)) for line in fresh(twice.format(call)).split()))
    command = ["-m", "jaxevans", "spectrum", "ekman", "--box", "-0.02-0.2i", "0.05-0.05i"]
    with tempfile.TemporaryDirectory() as cache:
        row("the command", *(ms(once(lambda: fresh(command, JAX_COMPILATION_CACHE_DIR=cache))) for _ in "ab"))


def memory():
    """Ekman maps of growing size in one new process: warm time, and the peak memory so far"""
    program = f"""
import json, resource
from jaxevans import Rectangle
for side in (128, 128, 256, 512, 1024):
    start = time.time(); je.evans_map(je.models.ekman(), {BOX!r}, side, method="ggem-lg", steps=500).values
    print(json.dumps([side, time.time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]))
"""
    for side, seconds, peak in map(json.loads, fresh(program).splitlines()[1:]):
        row(f"{side}×{side}", ms(seconds), f"{peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB")


# A child's peak memory starts from its parent's, so that section goes first.
SECTIONS = {f.__name__: f for f in (memory, cold, ekman, boussinesq, eigenvalue, methods, default, large, derivatives)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"No section {unknown.pop()}. Choose from: {' '.join(SECTIONS)}")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # leaves room on a GPU for the new processes
    device = jax.devices()[0].device_kind
    print(f"Python {sys.version.split()[0]}, jax {jax.__version__}, {device}, {os.cpu_count()} cores")
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n{name}: {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name]()
