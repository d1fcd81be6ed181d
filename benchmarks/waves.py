"""Times the way from a PDE to its verdict, each case in a new process: `python benchmarks/waves.py [case ...]`."""

import subprocess
import sys
import time

START = time.perf_counter()

import jax
import numpy as np
import sympy as sp

import jaxevans as je

jax.config.update("jax_enable_x64", True)

x, y, t, p, q = sp.symbols("x y t p q")
u, w = sp.Function("u")(x, t), sp.Function("w")(x, y, t)


def gkdv(power):
    return je.from_pde(u.diff(t) + u**p * u.diff(x) + u.diff(x, 3), [u], params={p: power}, speed=1)


def landau(wavenumber):
    equation = u.diff(t) - u.diff(x, 2) - u + abs(u) ** 2 * u
    return je.from_pde(equation, [u], params={q: wavenumber}, period=2 * sp.pi / q, guess=sp.exp(sp.I * q * x))


def planar_shock():
    return je.from_pde(w.diff(t) + w * w.diff(x) - w.diff(x, 2) - w.diff(y, 2), [w], 1, -1, {"wavenumber": 0.5})


def verdict(problem):
    found = je.stability(problem)
    growth = max([found.essential, *found.unstable.values.real])
    return f"stable: {found.stable}, greatest growth {growth:.12g}"


def shocks():
    verdicts = [je.stability(je.models.isentropic_shock(v)).stable for v in np.geomspace(0.9, 1e-5, 50)]
    return f"{verdicts.count(True)} of 50 stable"


def threshold(problem, name, values):
    return f"the verdict changes at {name} = {np.ravel(je.stability_map(problem, {name: values}).curves)}"


CASES = {
    "gkdv5": lambda: verdict(gkdv(5)),
    "gkdv3": lambda: verdict(gkdv(3)),
    "nls": lambda: verdict(je.models.nls(6)),
    "gas": lambda: verdict(je.models.isentropic_shock(1e-5)),
    "planar": lambda: verdict(planar_shock()),
    "landau5": lambda: verdict(landau(0.5)),
    "landau7": lambda: verdict(landau(0.7)),
    "cells8": lambda: verdict(je.models.kuramoto_sivashinsky(0.8)),
    "cells9": lambda: verdict(je.models.kuramoto_sivashinsky(0.9)),
    "shocks": shocks,
    "eckhaus": lambda: threshold(landau(0.6), "q", [0.5, 0.6, 0.7]),
    "critical": lambda: threshold(gkdv(4.5), "p", [3.0, 3.7, 4.4, 5.0]),
}

if __name__ == "__main__":
    if len(names := sys.argv[1:]) == 1:
        result = CASES[names[0]]()
        print(f"{names[0]:9} {time.perf_counter() - START:5.1f} s ({time.process_time():.1f} s of CPU)  {result}")
    else:
        for name in names or CASES:
            subprocess.run([sys.executable, __file__, name], check=False)
