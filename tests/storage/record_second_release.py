"""Records a pickle of each kind of result and problem: `python record_second_release.py 3e293e0.xz`, at that commit.

The archive is a dict. For each name it holds the pickle, and the values at `POINTS` if the result can be called.
"""

import lzma
import pickle
import sys

import numpy as np
import stored_functions as own
from record_release import POINTS

import jaxevans as je

MODELS = "blasius burgers ekman gkdv isentropic_shock kuramoto_sivashinsky mixing_layer nagumo pipe poiseuille".split()  # noqa: SIM905


def called(name, item):
    x = POINTS / 3 if name == "singular mode" else POINTS
    across = type(item).__name__ == "NonplanarProfile" or getattr(item, "width", None)
    return np.asarray(item(x, 1.0) if across else item(x))


def problems():
    import sympy

    (x, lam, m), u = sympy.symbols("x lambda m"), sympy.Function("u")
    bessel = u(x).diff(x, 2) + u(x).diff(x) / x + (lam - m**2 / x**2) * u(x)
    line, wall = (-np.inf, np.inf), je.Wall([[1, 0]])
    return {name: getattr(je.models, name)() for name in MODELS} | {
        "well": je.Problem(own.well, line, je.Decay(), je.Decay(), {"depth": 20}, -2),
        "periodic": je.periodic(own.free, (0, np.pi), phase=1.0),
        "singular": je.Problem(own.drum, (0, 1), je.Regular(), wall),
        "outgoing": je.Problem(own.barrier, line, je.Outgoing(), je.Outgoing(), anchor=1j),
        "sympy": je.from_sympy(bessel, [u(x)], (x, 0, 1), lam, [u(1)], {m: 1}),
        "strip": je.strip(own.channel, 1, np.pi, sides="dirichlet", modes=1),
    }


def results(stated):
    well, box, layer = stated["well"], je.Rectangle(-20 - 1j, -0.5 + 1j), je.models.rayleigh_benard()
    modes = {"well": -9, "singular": 5.78, "outgoing": 0.866 - 0.5j, "strip": 3}
    return {f"{name} mode": je.eigenfunction(stated[name], lam) for name, lam in modes.items()} | {
        "spectrum": je.eigenvalues(well, box),
        "eigenvalue": je.refine(well, -15.0),
        "sweep": je.sweep(well, -16.0, {"depth": np.array([19.0, 20.0, 21.0])}),
        "essential": je.essential_spectrum(well, wavenumbers=np.linspace(-2, 2, 9)),
        "map": je.evans_map(well, box, 4),
        "trajectory": je.trajectory(well, -3 + 1j, steps=20),
        "track": je.track(well, -16.0, "depth", np.array([20.0, 24.0])),
        "curve": je.neutral_curve(layer, 2.0, ("rayleigh", "wavenumber"), bounds={"rayleigh": (0, 1800)}),
        "optimum": je.critical_point(layer, 2.0, minimize="rayleigh", over="wavenumber"),
        "stability": je.stability(layer),
        "stability map": je.stability_map(layer, {"rayleigh": [1600.0, 1800.0]}),
        "floquet": je.floquet_spectrum(stated["periodic"], je.Rectangle(0.2 - 0.1j, 0.6 + 0.1j)),
        "profile": je.wave_profile(stated["nagumo"]),
        "nonplanar profile": je.wave_profile(je.models.wrinkled_front()),
        "table": je.tabulated(np.linspace(0, 3, 30), np.sin(np.linspace(0, 3, 30))),
    }


if __name__ == "__main__":
    items = (stated := problems()) | results(stated)
    archive = {
        name: (pickle.dumps(item), called(name, item) if callable(item) else None) for name, item in items.items()
    }
    with open(sys.argv[1], "wb") as file:
        file.write(lzma.compress(pickle.dumps(archive)))
