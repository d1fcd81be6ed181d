"""Refusing a problem whose coefficients are not holomorphic in λ, before the argument principle is trusted to it."""

import math

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ProblemError
from jaxevans.problem import LEFT, RIGHT, System, Wall
from jaxevans.spectrum.contour import Contours, Exhausted, Panel, Unresolved
from jaxevans.spectrum.regions import Region

INSIDE = np.array([0.31 + 0.43j, 0.67 + 0.23j, 0.53 + 0.79j, 0.17 + 0.71j, 0.83 + 0.59j])  # of the unit square


def _coefficients(system: System, lam: np.ndarray) -> np.ndarray:
    """All that D is made from, at a spread of x, as (λ, entries)."""
    form = system.form
    (a, b), (low, high) = form.interval, form.core
    count = int(np.clip(2**12 // form.n**2, 2, 48))
    t = (np.arange(count) + 0.382) / count
    reach = 0.01 * np.expm1(8 * t)
    x = np.r_[low + t * (high - low), low - reach[: count * math.isinf(a)], high + reach[: count * math.isinf(b)]]
    parts = [system.sample(np.unique(x)[None], lam[:, None])]
    for side in (LEFT, RIGHT):
        end = form.ends[side]
        if isinstance(end, Wall) or end.limit is not None:
            parts.append(system.sample_end(side, 0.0, lam))
    parts += [system.sample_transfer(index, lam) for index in range(len(form.interfaces))]
    return np.concatenate([part.reshape(len(lam), -1) for part in parts], axis=1)


def require_holomorphic(system: System, lam: np.ndarray, radius: float) -> None:
    """The Cauchy-Riemann equations near most of these λ: on a small circle, there is no term in the conjugate."""
    circle = np.exp(2j * np.pi * (np.arange(8) + 0.3) / 8)
    values = _coefficients(system, (lam[:, None] + radius * circle).ravel()).reshape(len(lam), 8, -1)
    with np.errstate(all="ignore"):
        terms = abs(np.fft.fft(values, axis=1))
        broken = terms[:, -1] > 1e-6 * terms[:, 1] + 1e-13 * terms[:, 0].max(axis=1, keepdims=True)
    if broken.any(axis=1).mean() > 0.5:
        raise ProblemError(
            "The matrix or an end condition is not holomorphic in λ, so there is no Evans function. "
            "Remove abs, conj, real and imag from every expression that holds λ."
        )


def clear_of_poles(system: System, lam: np.ndarray, weights: np.ndarray) -> bool:
    """Whether a panel is short beside its distance from the poles of the coefficients."""
    with np.errstate(all="ignore"):
        values = _coefficients(system, lam)
        varying = values[:, abs(values - values[0]).max(axis=0) > 0]
        rough = Panel(lam, weights, varying).roughness() > 1e-7 * abs(weights).sum() * abs(varying).max(axis=0)
    # A pole that moves with x, and so spoils few of the samples, is smeared out in D.
    return bool(rough.sum() <= len(rough) / 8)


def singularity(system: System, region: Region) -> str | None:
    """Names a pole or branch cut of the coefficients in the region, if Cauchy's theorem shows one."""
    with np.errstate(all="ignore"):
        inside = abs(_coefficients(system, region._chart(INSIDE)[0]))
    # What is NaN for every λ is a fault in x, which choosing the mesh will name if it matters.
    used = np.isfinite(inside).any(axis=0)
    sizes = np.nanmedian(np.where(np.isfinite(inside), inside, np.nan)[:, used], axis=0)

    def function(lam: np.ndarray) -> np.ndarray:
        return _coefficients(system, lam)[:, used] / (sizes + 1e-10 * sizes.max(initial=0) + 1e-300)

    def smooth(panel: Panel) -> bool:
        # A short enough panel passes across a jump, whose cut then shows in the integrals.
        length = abs(panel.weights).sum()
        return bool((panel.roughness() <= 1e-7 * length * abs(panel.values).max(axis=0) + 1e-11 * region._width).all())

    try:
        with np.errstate(all="ignore"):
            lam, weights, values = Contours(region, function, smooth, 1e-13 * region._width, 600).round()
    except Exhausted:
        return None  # a pole of D would still show in its moments
    except Unresolved as trouble:
        return f"is singular on the region's boundary, at λ = {format_complex(trouble.place)}"
    centre = region._chart(0.5 + 0.5j)[0]
    radius = abs(lam - centre).max()
    moments = ((lam - centre) / radius) ** np.arange(4)[:, None] * weights @ values
    excess = abs(moments).max(axis=0) / (abs(weights) @ abs(values) + region._width)
    if excess.max(initial=0) < 1e-9:
        return None
    worst = moments[:, np.argmax(excess)]
    order = int(np.argmax(abs(worst[:3]) >= 1e-6 * abs(worst[:3]).max()))  # one less than that of the pole
    place = centre + radius * worst[order + 1] / worst[order] / (order + 1)
    return f"has a pole or a branch cut in the region, near λ = {format_complex(np.round(place, 8))}"
