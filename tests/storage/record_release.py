"""Records what a release makes, for later ones to be tested on: `python record_release.py 0.1.0.zip`.

The archive holds a pickle of each kind of object, `values.npz` with what the callable ones returned, and `facts.json`
with the public interface and the keys of the command's JSON.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import sys
import zipfile

import jax

jax.config.update("jax_enable_x64", True)

import numpy as np
import stored_functions as own

import jaxevans as je

MODELS = "autocatalysis blasius boussinesq burgers ekman gkdv nagumo poiseuille rayleigh_benard".split()  # noqa: SIM905
POINTS = np.linspace(0, 3, 13)
COMMANDS = {
    "refine": "refine rayleigh_benard",
    "spectrum": "spectrum rayleigh_benard --box -1-1i 5+1i",
    "neutral": "neutral rayleigh_benard --vary rayleigh wavenumber --bounds rayleigh=,1800",
}


def arguments(function):
    """Each as `name`, `name=` if it has a default, and with a `*` before it if it is given by keyword only."""
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    inherited = dir(tuple) + dir(BaseException)
    names = [name for name in {*fields, *dir(kind)} if not name.startswith("_")]
    return sorted(name for name in names if name in fields or name not in inherited)


def interface(kinds):
    """The arguments of all public functions, and the members of all public classes and of these others."""
    modules = {"": je, "models.": je.models, "plot.": je.plot, "methods.": je.methods}
    public = {prefix + name: getattr(module, name) for prefix, module in modules.items() for name in module.__all__}
    classes = [*kinds, *(item for item in public.values() if inspect.isclass(item))]
    errors = [name for name, item in public.items() if inspect.isclass(item) and issubclass(item, Exception)]
    return {
        "arguments": {name: arguments(item) for name, item in public.items() if callable(item) and name not in errors},
        "members": {kind.__name__: members(kind) for kind in classes},
    }


def command_keys(line):
    from jaxevans.cli import main

    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*line.split(), "--json"]) == 0
    return list(json.loads(output.getvalue()))


def problems():
    import sympy

    x, lam, length = sympy.symbols("x lambda length")
    u = sympy.Function("u")
    string, line = u(x).diff(x, 2) + lam * u(x), (-np.inf, np.inf)
    ends, jump = (je.Decay(), je.Decay()), je.Interface(0.0, own.delta)
    return {name: getattr(je.models, name)() for name in MODELS} | {
        "well": je.Problem(own.well, line, *ends, {"depth": 20}, -2),
        "delta": je.Problem(own.free, line, *ends, {"strength": 3}, -1, [jump], prepare=own.halved),
        "coupled": je.coupled(own.free, (0, np.pi), [[1, 0], [0, 0]], [[0, 0], [1, 0]]),
        "periodic": je.periodic(own.free, (0, np.pi), phase=1.0),
        "sympy": je.from_sympy(string, [u(x)], (x, 0, sympy.pi), lam, [u(0), u(sympy.pi)]),
        "stretched": je.from_sympy(string, [u(x)], (x, 0, length), lam, [u(0), u(length)], {length: 1}).with_params(
            length=np.pi
        ),
        "front": je.travelling_wave(own.bistable, 1, 1, 0, {"a": 0.25}).with_params(a=0.5, wavenumber=0.5),
        "fisher": je.travelling_wave(own.logistic, 1, 1, 0, speed=3, fixed_speed=True, anchor=2),
    }


def results(stated):
    well, box, convection = stated["well"], je.Rectangle(-20 - 1j, -0.5 + 1j), stated["rayleigh_benard"]
    modes = {"well": -9, "delta": -2.25, "periodic": 1 / np.pi**2, "stretched": 4, "front": -0.625}
    return {f"{name} mode": je.eigenfunction(stated[name], lam) for name, lam in modes.items()} | {
        "double mode": je.eigenfunction(stated["periodic"].with_params(phase=0), 4),
        "spectrum": je.eigenvalues(well, box),
        "eigenvalue": je.refine(well, -15.0),
        "sweep": je.sweep(well, -16.0, {"depth": np.array([19.0, 20.0, 21.0])}),
        "essential": je.essential_spectrum(well, wavenumbers=np.linspace(-2, 2, 9)),
        "map": je.evans_map(well, box, 4),
        "trajectory": je.trajectory(well, -3 + 1j, steps=20),
        "track": je.track(well, -16.0, "depth", np.array([20.0, 24.0])),
        "curve": je.neutral_curve(convection, 2.0, ("rayleigh", "wavenumber"), bounds={"rayleigh": (0, 1800)}),
        "optimum": je.critical_point(convection, 2.0, minimize="rayleigh", over="wavenumber"),
        "profile": je.wave_profile(stated["front"]),
        "table": je.tabulated(np.linspace(0, 3, 30), np.sin(np.linspace(0, 3, 30))),
        "method": je.Method(je.methods.Swapping(3.0), je.methods.RK4()),
        "regions": [box, je.Circle(-9, 1), je.HalfDisk(2, 0.01)],
        "qoge": je.qoge(np.array([[1.0, 2], [3, 4], [5, 7]])),
    }


def record(path):
    stated = problems()
    found = results(stated)
    called = {name: getattr(item, "basis", item)(POINTS) for name, item in found.items() if callable(item)}
    kinds = [type(item) for item in [*found.values(), found["trajectory"].left] if not isinstance(item, list)]
    facts = interface(kinds) | {"commands": {line: command_keys(line) for line in COMMANDS.values()}}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, item in (stated | found).items():
            try:
                archive.writestr(f"{name}.pickle", pickle.dumps(item))
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                print(f"This release cannot pickle {name}: {error}")
        archive.writestr("facts.json", json.dumps(facts, indent=1))
        with archive.open("values.npz", "w") as file:
            np.savez(file, **called)


if __name__ == "__main__":
    record(sys.argv[1])
