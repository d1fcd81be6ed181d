"""Reading the command line."""

import argparse
import cmath
import math
import re
from collections.abc import Sequence
from importlib import metadata
from typing import NoReturn

import numpy as np

from jaxevans import models
from jaxevans.continuation.neutral import CURVE_TOL
from jaxevans.continuation.stability_map import MOST_POINTS
from jaxevans.roots.regions import Rectangle
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting.methods import NAMED

_POINTS = 20  # An axis of a map has this many points unless the user says otherwise.
_DASHES = str.maketrans("−–", "--")
_NUMERIC = re.compile(r"(?!--)[-+\d.,eij()*\s]+", re.IGNORECASE)


def _numbers(text: str, join: bool = False) -> list[complex]:
    """The finite numbers in `text`, or none. A lone sign joins its neighbours; with `join`, so does that of `1 -2i`."""
    text = re.sub(r"[()]", ",", text.translate(_DASHES).lower()).replace("i", "j").replace("*j", "j")
    text = re.sub(r"\s*([-+])\s+", r"\1", text)
    if join:
        text = re.sub(r"(?<=[\d.])\s+(?=j|[-+][\d.]*(e[-+]?\d+)?j)", "", text)
    try:
        numbers = [complex(word) for word in text.replace(",", " ").split()]
    except ValueError:
        return []
    return numbers if all(map(cmath.isfinite, numbers)) else []


def _comma_hint(text: str) -> str:
    return " Write decimals with a point, not a comma." if re.search(r"\d,\d", text) else ""


def _real(text: str) -> float:
    try:
        return float(text.translate(_DASHES))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a real number.{_comma_hint(text)}") from None


def _guess(text: str) -> complex:
    if len(numbers := _numbers(text, join=True)) != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not one complex number. Write it as -0.1+2i.{_comma_hint(text)}")
    return numbers[0]


def _box(text: str) -> Rectangle:
    numbers = _numbers(text)
    if len(numbers) == 4 and not re.search("[ij]", text, re.IGNORECASE):
        left, right, bottom, top = (z.real for z in numbers)
    elif len(corners := numbers if len(numbers) == 2 else _numbers(text, join=True)) == 2:
        (left, right), (bottom, top) = sorted(z.real for z in corners), sorted(z.imag for z in corners)
    else:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a box. Give two corners, as -1-2i 3+4i, or Re from, Re to, Im from, Im to, as -1 3 -2 4."
            + _comma_hint(text)
        )
    if not (left < right and bottom < top):
        raise argparse.ArgumentTypeError(
            f"The box with Re λ from {left:g} to {right:g} and Im λ from {bottom:g} to {top:g} is empty. Both must "
            "rise: to search the real axis, give the box some height."
        )
    return Rectangle(complex(left, bottom), complex(right, top))


def _setting(text: str) -> tuple[str, complex | list[complex]]:
    name, _, value = text.partition("=")
    entries = [_numbers(entry, join=True) for entry in value.strip("[] ").split(",")]
    if not name.strip() or any(len(entry) != 1 for entry in entries):
        raise argparse.ArgumentTypeError(f"{text!r} is not name=value with a finite number, as in reynolds=150.")
    values = [z if z.imag else z.real for (z,) in entries]
    return name.strip(), values if len(values) > 1 or "[" in value else values[0]


def _times(text: str) -> list[float]:
    numbers = _numbers(text)
    if not numbers or any(z.imag or z.real < 0 for z in numbers):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of times, none negative, as in 0 10 20 50.")
    return [z.real for z in numbers]


def _bound(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, value = text.translate(_DASHES).partition("=")
    try:
        low, high = (float(side) if side.strip() else None for side in re.split("[,:]", value))
    except ValueError:
        hint = _comma_hint(text) if value.count(",") + value.count(":") > 1 else ""
        raise argparse.ArgumentTypeError(f"{text!r} is not name=low,high, as in reynolds=50,400.{hint}") from None
    return name.strip(), (low, high)


def _axis(text: str) -> tuple[str, list[float]]:
    name, _, value = text.translate(_DASHES).partition("=")
    try:
        low, high, *rest = (float(word) for word in re.split("[,:]", value))
        (points,) = rest or [_POINTS]
        if not (name.strip() and math.isfinite(high - low) and low != high and points == int(points) >= 2):
            raise ValueError
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not name=low,high or name=low,high,points, as in reynolds=50,400,30. Decimals take a point."
        ) from None
    if points > MOST_POINTS:
        raise argparse.ArgumentTypeError(f"{text!r} asks for more points than the limit of {MOST_POINTS}")
    return name.strip(), np.linspace(low, high, int(points)).tolist()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxevans: error: {message.rstrip('.')}. See `{self.prog} --help`.\n")


def _version() -> str:
    try:
        return metadata.version("jaxevans")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxevans", description="Stability, eigenvalues and neutral curves by the Evans function.")
    parser.add_argument("--version", action="version", version=f"jaxevans {_version()}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, example: str, tol: float | None = DEFAULT_TOL) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=summary, epilog=f"example: jaxevans {name} {example}", allow_abbrev=False
        )
        sub.set_defaults(plot=None)
        add = sub.add_argument
        add("model", metavar="MODEL", help=f"{', '.join(models.__all__)}, or a .py file that defines `problem`")
        add("--set", type=_setting, action="append", default=[], metavar="NAME=VALUE", help="a parameter; repeatable")
        if name != "absolute":
            add("--tol", type=_real, default=tol, help="the relative error allowed; for λ, relative to max(1, |λ|)")
        add("--json", action="store_true", help="print JSON in place of a table")
        add("--quiet", action="store_true", help="show no progress bar")
        return sub

    stability = command("stability", "Whether any mode grows, with no box and no guess.", "ekman --set reynolds=150")
    chart = command("map", "Where in one or two parameters it is stable.", "ekman --vary epsilon=-0.5,0.5 gamma=0.1,1")
    spectrum = command(
        "spectrum", "Every eigenvalue in a box, or the nearest few.", "ekman --box -0.02-0.2i 0.05-0.05i"
    )
    refine = command("refine", "One eigenvalue from a guess.", "ekman --set reynolds=150 --guess 0.002-0.117i")
    neutral = command("neutral", "The curve on which a mode has zero growth.", "ekman --vary epsilon gamma", CURVE_TOL)
    branch = command(
        "branch", "A family of waves or steady states, and its bifurcations.", "nagumo --vary a=0.1,0.4", None
    )
    pinch = command("pinch", "Whether an instability is absolute.", "mixing_layer --wavenumber alpha --phase-speed")
    absolute = command("absolute", "The absolute spectrum, and the best weights.", "nagumo --box -2-1i 1+1i")
    resolvent = command("resolvent", "The greatest response to forcing at one λ.", "channel --at -0.35i", None)
    transient = command("transient", "The greatest growth of energy in time.", "channel --times 0 5 10 20", None)
    for sub in (spectrum, refine, neutral):
        sub.add_argument("--method", help=f"one of {', '.join(NAMED)}, in place of the default")
    for sub in (refine, neutral, pinch):
        sub.add_argument("--guess", type=_guess, metavar="λ", help="a value near the eigenvalue, as -0.1+2i")
    for sub in (stability, chart, spectrum, neutral, branch, pinch, absolute, resolvent, transient):
        sub.add_argument("--plot", metavar="FILE", help="save a picture, as .png, .pdf or .svg")
    for sub in (stability, chart, neutral, branch, pinch, absolute):
        sub.add_argument("--growth", choices=("real", "imag"), help="the part of λ that grows; by default the model's")
    chart.add_argument(
        "--vary",
        "--axis",
        type=_axis,
        nargs="+",
        action="extend",
        required=True,
        metavar="NAME=LOW,HIGH[,POINTS]",
        help=f"one or two parameters, with {_POINTS} points each by default",
    )
    refine.add_argument("--steps", type=int, metavar="N", help="take N equal steps, in place of a chosen mesh")
    refine.add_argument("--match", type=_real, metavar="X", help="the matching point")
    add = spectrum.add_mutually_exclusive_group(required=True).add_argument
    add("--box", type=_box, help="two corners, or four reals: Re from, Re to, Im from, Im to")
    add("--near", type=_guess, metavar="λ", help="the point whose nearest eigenvalues are wanted")
    spectrum.add_argument("--count", type=int, metavar="N", help="how many, with --near; 1 by default")
    spectrum.add_argument("--max-count", type=int, default=100, metavar="N", help="the most eigenvalues to locate")
    add = neutral.add_argument
    add("--vary", nargs=2, required=True, metavar="NAME", help="the two parameters")
    add("--bounds", type=_bound, action="append", default=[], metavar="NAME=LOW,HIGH", help="where to stop; repeatable")
    add("--max-points", type=int, default=1000, metavar="N", help="the most steps in each direction")
    add = branch.add_argument
    add("--vary", type=_bound, required=True, metavar="NAME=LOW,HIGH", help="the parameter, and where to stop")
    add("--max-points", type=int, default=200, metavar="N", help="the most steps in each direction")
    add = pinch.add_argument
    add("--wavenumber", required=True, metavar="NAME", help="the parameter that becomes complex")
    add(
        "--phase-speed", action="store_true", help="λ is a phase speed, so that the frequency is λ times the wavenumber"
    )
    add("--neutral", metavar="NAME", help="find the value of this parameter at which the instability turns absolute")
    absolute.add_argument("--box", type=_box, required=True, help="where to give its curves, as for `spectrum`")
    resolvent.add_argument("--at", type=_guess, required=True, metavar="λ", help="-iω for forcing at the frequency ω")
    transient.add_argument("--times", type=_times, required=True, metavar="T ...", help="the peak is sought among them")
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    # argparse would take -1+2i for an option, so the words of a value are first attached to their own.
    words: list[str] = []
    gathering = False
    for word in argv:
        if gathering and _NUMERIC.fullmatch(word.translate(_DASHES)):
            words[-1] += (" " if "=" in words[-1] else "=") + word.translate(_DASHES)
        else:
            words.append(word)
            gathering = word.partition("=")[0] in ("--guess", "--near", "--box", "--tol", "--match", "--at", "--times")
    return _parser().parse_args(words or ["--help"])
