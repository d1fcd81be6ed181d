"""Times pinch points, spreading speeds and the absolute spectrum, cold and then warm.

Usage: python benchmarks/absolute.py
"""

import time

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
import jax.numpy as jnp
import sympy as sp

import jaxevans as je

LINE = (-np.inf, np.inf), je.Decay(), je.Decay()


def rayleigh(y, omega, p):
    k, shear = p["k"], p["R"] * jnp.tanh(y / 2)
    return [[0, 1], [k**2 - k * shear / 2 / jnp.cosh(y / 2) ** 2 / (k * (1 + shear) - omega), 0]]


def pattern(x, lam, p):
    return [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [-lam, -p["V"], -1, 0]]


def row(name, compute, reference):
    """The distance from a value that is known to ten decimals or in closed form, and the times."""
    times = []
    for _ in range(4):
        wall, cpu = time.perf_counter(), time.process_time()
        value = complex(compute())
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    cells = [f"{wall:.2g} s ({cpu:.2g} s of CPU)" for wall, cpu in (times[0], min(times[1:]))]
    print(f"| {name} | {abs(value - reference):.0e} | {' | '.join(cells)} |", flush=True)


def main():
    layer = je.Problem(rayleigh, *LINE, {"k": 0.22, "R": 1.315}, anchor=0.3j, growth="imag")
    drift, guess = je.Problem(pattern, *LINE, {"V": 2}), 0.22 + 0.12j
    x, t, r = sp.symbols("x t r")
    u, v = (sp.Function(name)(x, t) for name in "uv")
    fourth = u.diff(t) + r * u.diff(x, 2) + u.diff(x, 4) + u * u.diff(x)
    rivals = [u.diff(t) - u.diff(x, 2) - u * (1 - u - v / 2), v.diff(t) - 10 * v.diff(x, 2) - v * (1 - v - 2 * u)]
    speed = np.sqrt(2 / 27 * (17 + 7 * np.sqrt(7)))

    def spreading(a):
        return je.spreading_speed(fourth, [u], 0, {r: a}).speed

    print("| Question | Error | Cold | Warm |\n| --- | --- | --- | --- |")
    omega = 0.1920787850 - 0.0001264893j
    row("The mixing layer's pinch point, with its check", lambda: je.pinch_point(layer, guess, "k").eigenvalue, omega)
    row("Its threshold in R", lambda: je.pinch_point(layer, guess, "k", neutral="R").threshold, 1.3156935913)
    row("The spreading speed of Kuramoto and Sivashinsky's equation", lambda: spreading(1.0), speed)
    row("Its derivative", lambda: jax.grad(spreading)(1.0), 1.5 * speed)
    row(
        "The spreading speed of two competing species", lambda: je.spreading_speed(rivals, [u, v], [0, 1]).speed, 2**0.5
    )
    row("An absolute spectrum of order 4", lambda: je.absolute_spectrum(drift, je.Circle(0, 3)).growth, -0.1053632880)


if __name__ == "__main__":
    main()
