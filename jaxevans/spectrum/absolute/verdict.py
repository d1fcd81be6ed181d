"""Whether a growing essential spectrum stays where it is, or is swept away."""

import contextlib
import math
from typing import Literal, NamedTuple

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import System
from jaxevans.spectrum.absolute.curves import Top, absolute_of
from jaxevans.spectrum.absolute.ends import ends_of
from jaxevans.spectrum.growth import Growth

# With up to this many coupled rates, the absolute spectrum takes less time than the rest of a verdict.
_QUICK_BLOCK = 6


class Instability(NamedTuple):
    kind: Literal["absolute", "convective"] | None = None  # This is None if the kind could not be told.
    # With these rates for `weighted` nothing essential grows. It is None if there are none.
    weights: tuple[float, float] | None = None
    note: str = ""


def _absolute(top: Top) -> Instability:
    place = format_complex(top.lam, 1e-6 * abs(top.lam))
    growth = f"a growth of {top.growth:.6g}, at λ = {place}" if math.isfinite(top.growth) else "no bound"
    note = f"The instability is absolute, and no weight removes it: the absolute spectrum has {growth}."
    if not top.at_branch_point:
        note += " That is no branch point, so it is the growth on long intervals, and may not be seen on the line."
    return Instability("absolute", None, note)


def instability(system: System, growth: Growth) -> Instability:
    """The kind of a growing essential spectrum. An end at which nothing grows gets the weight 0."""
    with np.errstate(all="ignore"):
        ends = ends_of(system, growth)
        growing = [end for end in dict.fromkeys(ends.values()) if end.essential(0.0).growth > 0]
        tops = {}
        for end in growing:
            with contextlib.suppress(ConvergenceError, ProblemError):
                tops[end] = absolute_of(end, largest=_QUICK_BLOCK).top
        if tops and (top := max(tops.values(), key=lambda top: top.growth)).growth > 0:
            return _absolute(top)
        best = {
            end: end.best_weight(tops[end].growth, 0.0 - tops[end].rate.real) if end in tops else end.best_weight()
            for end in growing
        }
    if not growing:
        return Instability()
    if all(value <= 0 for _, value in best.values()):
        left, right = (best[ends[side]][0] if ends.get(side) in best else 0.0 for side in (0, 1))
        space = f"je.weighted(problem, {left:.12g}, {right:.12g})"
        note = f"The instability is convective: in {space} the essential spectrum does not grow."
        return Instability("convective", (left, right), note)
    if len(tops) == len(growing):
        return Instability("convective", None, "The instability is convective, but no exponential weight removes it.")
    return Instability(note="No exponential weight removes the growth of the essential spectrum.")
