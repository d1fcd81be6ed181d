"""The subcommands. Each returns its result, and the fields of its JSON."""

import dataclasses
import math
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxevans import plot
from jaxevans.arrays import PyTree
from jaxevans.cli.loading import Model
from jaxevans.continuation.arguments import one_guess
from jaxevans.continuation.branches.diagram import branch
from jaxevans.continuation.neutral import neutral_curve
from jaxevans.continuation.pinch.point import pinch_point
from jaxevans.continuation.stability_map import stability_map
from jaxevans.display import Printable, format_complex
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.plot import nonmodal
from jaxevans.plot.axes import library
from jaxevans.spectrum.absolute.spectrum import absolute_spectrum
from jaxevans.spectrum.nearest import nearest
from jaxevans.spectrum.nonmodal.resolvent import resolvent
from jaxevans.spectrum.nonmodal.transient import transient_growth
from jaxevans.spectrum.refine import refine
from jaxevans.spectrum.search import Spectrum, eigenvalues
from jaxevans.spectrum.stability import stability

Json: TypeAlias = "None | bool | int | float | str | list[Json] | dict[str, Json]"
Outcome = tuple[Printable, dict[str, object]]


def _guess(model: Model, args: Namespace) -> complex:
    if (guess := model.guess if args.guess is None else args.guess) is None:
        raise ProblemError(f"Give a value near the eigenvalue with --guess, or define `guess` in {args.model}.")
    return one_guess(guess)


def _fields(result: object, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def _refine(model: Model, args: Namespace) -> Outcome:
    guess = _guess(model, args)
    result = refine(model.problem, guess, tol=args.tol, method=args.method, steps=args.steps, match=args.match)
    # On given steps, `refine` reports failure only as data.
    if args.steps is not None and not np.isfinite(result.value):
        raise ConvergenceError(
            f"Newton's method found no eigenvalue from the guess {format_complex(guess)} with {args.steps} steps. "
            "Start nearer to one, take more steps, or search a region with `jaxevans spectrum`."
        )
    if args.steps is not None and not result.converged:
        warn(f"Newton's method did not reach tol = {args.tol:g}.")
    return result, _fields(result, "value", "error", "converged", "resonance")


def _listed(spectrum: Spectrum) -> dict[str, object]:
    return _fields(spectrum, "values", "multiplicities", "errors", "converged", "resonances", "on_boundary")


def _spectrum(model: Model, args: Namespace) -> Outcome:
    options = _fields(args, "tol", "method", "progress")
    if args.box is None:
        count = 1 if args.count is None else args.count
        result, asked = nearest(model.problem, args.near, count, **options), {"near": args.near, "count": count}
    elif args.count is None:
        result = eigenvalues(model.problem, args.box, max_count=args.max_count, **options)
        asked = {"box": [args.box.lower_left, args.box.upper_right]}
    else:
        raise ProblemError("--count goes with --near. A box gives all its eigenvalues, up to --max-count.")
    return result, {**asked, **_listed(result), **_fields(result, "margin", "notes")}


def _stability(model: Model, args: Namespace) -> Outcome:
    result = stability(model.problem, growth=args.growth or model.growth, **_fields(args, "tol", "progress"))
    if result.stable is None:
        warn("Nothing was found to grow, but that is not settled.")
    spectra = {"unstable": _listed(result.unstable), "neutral": _listed(result.neutral)}
    return result, {"stable": result.stable, **spectra, **_fields(result, "essential", "radius", "notes")}


def _map(model: Model, args: Namespace) -> Outcome:
    if len(axes := dict(args.vary)) != len(args.vary) or len(axes) > 2:
        raise ProblemError("--vary takes one parameter, or two different ones.")
    result = stability_map(model.problem, axes, growth=args.growth or model.growth, **_fields(args, "tol", "progress"))
    return result, _fields(result, *(field.name for field in dataclasses.fields(result)))


def _neutral(model: Model, args: Namespace) -> Outcome:
    result = neutral_curve(
        model.problem,
        _guess(model, args),
        args.vary,
        bounds=dict(args.bounds),
        growth=args.growth or model.growth,
        **_fields(args, "tol", "max_points", "method", "progress"),
    )
    return result, _fields(result, "vary", "points", "eigenvalues", "errors", "normals", "closed", "reason")


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    """The options that were given. The others keep the library's defaults."""
    return {name: value for name, value in _fields(args, *names).items() if value is not None}


def _branch(model: Model, args: Namespace) -> Outcome:
    options = _given(args, "tol", "max_points", "progress")
    result = branch(model.problem, *args.vary, growth=args.growth or model.growth, **options)
    points = [_fields(point, "kind", "parameter", "eigenvalue", "error") for point in result.points]
    arrays = _fields(result, "name", "parameter", "norms", "speeds", "counts", "stable", "closed", "reason")
    return result, arrays | {"points": points}


def _pinch(model: Model, args: Namespace) -> Outcome:
    options = _given(args, "tol", "neutral", "phase_speed")
    result = pinch_point(
        model.problem, _guess(model, args), args.wavenumber, growth=args.growth or model.growth, **options
    )
    return result, _fields(result, "eigenvalue", "wavenumber", "frequency", "growth", "threshold", "error", "pinched")


def _absolute(model: Model, args: Namespace) -> Outcome:
    result = absolute_spectrum(model.problem, args.box, growth=args.growth or model.growth)
    return result, _fields(result, "curves", "ends", "branch_points", "growth", "weights", "weighted_growth")


def _resolvent(model: Model, args: Namespace) -> Outcome:
    result = resolvent(model.problem, args.at, **_given(args, "tol"))
    return result, _fields(result, "lam", "gain", "error")


def _transient(model: Model, args: Namespace) -> Outcome:
    result = transient_growth(model.problem, args.times, **_given(args, "tol"))
    return result, _fields(result, "times", "gains", "errors", "peak", "peak_time")


COMMANDS = {"stability": _stability, "map": _map, "refine": _refine, "spectrum": _spectrum, "neutral": _neutral}
COMMANDS |= {
    "branch": _branch,
    "pinch": _pinch,
    "absolute": _absolute,
    "resolvent": _resolvent,
    "transient": _transient,
}

# How each command's result is drawn, if not as a spectrum.
_PLOTS: dict[str, Callable[..., object]] = {
    "map": plot.stability_map,
    "neutral": plot.neutral_curve,
    "branch": plot.branch,
    "pinch": plot.pinch_point,
    "absolute": plot.absolute_spectrum,
    "resolvent": nonmodal.resolvent,
    "transient": nonmodal.transient_growth,
}


def to_json(value: PyTree) -> Json:
    """Plain containers and numbers. JSON has no complex numbers, NaN or infinity."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, complex):
        value = {"real": value.real, "imag": value.imag}
    if isinstance(value, dict):
        return {name: to_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_plot(name: str) -> None:
    """Finds, before any long computation, what would keep its picture from being saved."""
    library()
    from matplotlib.backend_bases import FigureCanvasBase

    path = Path(name).expanduser()
    if path.is_dir() or path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ProblemError(f"--plot needs the name of an image file, such as plot.png, .pdf or .svg, not {name!r}.")
    if not path.parent.is_dir():
        raise ProblemError(f"Cannot save {name}: there is no folder {path.parent}.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ProblemError(f"Cannot save {name}: permission denied.")


def save_plot(command: str, result: Printable, name: str) -> None:
    from matplotlib.figure import Figure  # unlike pyplot, it needs no display

    figure = Figure(layout="constrained")
    _PLOTS.get(command, plot.spectrum)(result, ax=figure.subplots())
    figure.savefig(Path(name).expanduser(), dpi=150)
