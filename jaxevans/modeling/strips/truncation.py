"""Choosing the transverse modes of a strip, from the operator across it at a few fixed x. Runs on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.errors import ProblemError, warn
from jaxevans.linalg.floats import ROUNDED_SUM, TINY
from jaxevans.modeling.strips.bases import CANDIDATES, Basis, Fourier
from jaxevans.modeling.strips.operator import LAST_MODES, Medium

Sampler = Callable[[HostArray, HostArray], HostArray]  # from x (a,) and y / width (b,) to J (a, b, m, m)

MOST_UNKNOWNS = 100  # With more modes times components than this, a search takes many minutes.
_STATIONS = 8  # The operator across the strip is examined at this many x, chosen where J differs most.
_LEAST_LEVELS = 3  # This many transverse eigenvalues are resolved even if they lie in the essential spectrum.
_CONFINED_LEVELS = 8  # This many are resolved if there is no essential spectrum to stop at.
_ACROSS = 256  # J is sampled at this many points across the width, more than twice the most modes.
# J has a limit if its growth changes by less than this part of the operator's rate over the last octave.
_HAS_LIMIT = 1e-3
_HIGHEST = 0.9  # The orders above this part of the greatest show whether J's series has converged.
# Eigenvalues within this part of the operator's rate are equal, so that rounding splits no multiple one.
_SAME_LEVEL = 1e-9


class Survey(NamedTuple):
    """J along the strip."""

    x: HostArray
    samples: HostArray  # (x, _ACROSS, m, m)
    growth: HostArray  # (x,): no mode of the operator frozen at x grows faster
    settled: list[int]  # the indices of the ends at which J has a limit
    beyond: list[float | None]  # for each infinite end, an x so far out that J has stopped changing, if there is one
    rate: float  # the operator's own scale of λ

    @property
    def anchor(self) -> float:
        return anchor_beyond(self.growth.max(), self.rate)


def anchor_beyond(growth: float, rate: float) -> float:
    """A round λ to the right of the spectrum."""
    return float(f"{max(growth, 0) + rate:.2g}")


def greatest_growth(samples: HostArray) -> HostArray:
    """A bound on Re λ for J (..., points, m, m) with any diagonal diffusion, in any units of the components.

    It is the leading eigenvalue of the cooperative system that dominates J at all the points.
    """
    dominating = np.where(np.eye(samples.shape[-1], dtype=bool), samples.real, abs(samples)).max(axis=-3)
    return np.linalg.eigvals(dominating).real.max(axis=-1)


def _across(periodic: bool) -> HostArray:
    t = (np.arange(_ACROSS) + 0.5) / _ACROSS
    return t if periodic else np.sin(np.pi * t / 2) ** 2


def surveyed(sample: Sampler, interval: tuple[float, float], medium: Medium, periodic: bool) -> Survey:
    ends = [end for end in interval if np.isfinite(end)]
    distances = medium.width * 2.0 ** np.arange(-20, 20, 0.25)
    x = np.concatenate([origin + np.r_[-distances, 0, distances] for origin in ends or [0.0]])
    x = np.unique(np.clip(np.r_[x, np.linspace(ends[0], ends[1], 129) if len(ends) == 2 else []], *interval))
    samples = sample(x, _across(periodic))
    usable = np.isfinite(samples).all(axis=(1, 2, 3))  # far out, formulas overflow harmlessly
    if usable.sum() < len(x) / 4:
        raise ProblemError(
            f"jacobian(x, y, p) holds NaN or infinity, as at x = {x[~usable][np.argmin(abs(x[~usable]))]:.6g}. "
            "Check its formula and the parameters."
        )
    x, samples = x[usable], samples[usable]
    growth = greatest_growth(samples)
    size = abs(np.linalg.eigvals(samples[growth.argmax()])).max()
    rate = max(size, medium.diffusivities.max() * (np.pi / medium.width) ** 2)
    settled = [
        end
        for end, inner, limit in ((0, 4, interval[0]), (len(x) - 1, -5, interval[1]))
        if np.isfinite(limit) or abs(growth[end] - growth[inner]) < _HAS_LIMIT * rate
    ]
    beyond = [
        x[end] if np.ravel(usable)[end] and np.isinf(interval[end]) and (samples[end] == samples[inner]).all() else None
        for end, inner in ((0, 16), (-1, -17))
    ]
    return Survey(x, samples, growth, settled, beyond, float(rate))


def _stations(survey: Survey, level: float) -> HostArray:
    """Indices of the x that could hold a mode above `level`, chosen one by one for how much J differs there."""
    allowed = np.flatnonzero(survey.growth >= min(level, survey.growth.max()))
    samples = survey.samples[allowed]
    samples = (samples / (abs(samples).max(axis=(0, 1)) + TINY)).reshape(len(allowed), -1)
    chosen, distance = [int(survey.growth[allowed].argmax())], np.full(len(allowed), np.inf)
    while len(chosen) < _STATIONS:
        distance = np.minimum(distance, abs(samples - samples[chosen[-1]]).max(axis=1))
        chosen.append(int(distance.argmax()))
    return allowed[np.unique(chosen)]


def bandwidth(samples: HostArray, periodic: bool) -> int:
    """How far along a basis J couples a mode, from its (x, _ACROSS, m, m) samples."""
    whole = samples if periodic else np.concatenate([samples, samples[:, ::-1]], axis=1)  # a Chebyshev series
    series = abs(np.fft.fft(whole, axis=1)).max(axis=0)
    heights = (series / (series.max(axis=0) + TINY)).max(axis=(1, 2))
    orders = abs(np.fft.fftfreq(len(heights), 1 / len(heights)))
    reach = int(orders[heights > ROUNDED_SUM].max(initial=0))
    if heights[orders > _HIGHEST * orders.max()].max() > np.sqrt(ROUNDED_SUM):
        also = ", or is not periodic" if periodic else ""
        warn(
            f"The jacobian has a jump, a kink or a very narrow feature in y{also}. Eigenvalues then converge slowly "
            "in the number of modes, and their stated errors are only a guide. Smooth it if you can."
        )
    return 2 * reach if periodic else reach


def _frozen(sample: Sampler, x: HostArray, basis: Basis, medium: Medium) -> HostArray:
    """The matrices of `D ∂² + J(x, ·)`."""
    t, table = basis.rule(_ACROSS + 2 * basis.count)
    diffusion = np.kron(basis.stiffness(medium.phase), np.diag(medium.diffusivities)) / medium.width**2
    return np.array([basis.project(table, j).reshape(diffusion.shape) - diffusion for j in sample(x, t)])


def _errors(sample: Sampler, survey: Survey, basis: Basis, medium: Medium) -> HostArray:
    """For each count below the basis's, the error of the transverse eigenvalues that lie above the essential spectrum.

    It is the energy of what their eigenvectors hold in the modes left out. Diffusion along x only lessens that.
    """
    d = medium.diffusivities
    medium = medium._replace(diffusivities=np.where(d > 0, d, d[d > 0].min()))
    places = survey.x[[int(survey.growth.argmax()), *survey.settled]]
    peak, *ends = -np.sort(-np.linalg.eigvals(_frozen(sample, places, basis, medium)).real)
    level = min(max((end[0] for end in ends), default=peak[_CONFINED_LEVELS - 1]), peak[_LEAST_LEVELS - 1])
    values, vectors = np.linalg.eig(_frozen(sample, survey.x[_stations(survey, level)], basis, medium))
    wanted = vectors.transpose(0, 2, 1)[values.real >= level - _SAME_LEVEL * survey.rate].reshape(
        -1, basis.count, len(d)
    )
    weights = np.diag(basis.stiffness(medium.phase))[:, None] * medium.diffusivities / medium.width**2
    return np.cumsum((abs(wanted) ** 2 * weights).sum(axis=2)[:, ::-1], axis=1)[:, ::-1].max(axis=0)


def _needed(sample: Sampler, survey: Survey, basis: Basis, medium: Medium, tol: float, most: int) -> tuple[int, float]:
    """The fewest modes, up to `most`, that meet `tol` without the last ones, and the error that they leave."""
    # The phase may change later, and π is the hardest.
    phases = {float(medium.phase), np.pi} if isinstance(basis, Fourier) else {0.0}
    count = min(16, most)
    while True:
        larger = basis.resized(max(3 * count // 2, 2 * _CONFINED_LEVELS))
        errors = np.max([_errors(sample, survey, larger, medium._replace(phase=phase)) for phase in phases], axis=0)
        enough = np.flatnonzero(errors[1 : max(count - LAST_MODES, 0) + 1] <= tol * survey.rate) + 1
        if len(enough):
            return int(enough[0]) + LAST_MODES, 0.0
        if count == most:
            return most, errors[most]
        count = min(2 * count, most)


def chosen_modes(
    sample: Sampler, survey: Survey, sides: str, medium: Medium, modes: int | None, tol: float
) -> tuple[Basis, int]:
    """The basis that needs fewest modes, or does best with `modes` of them, and J's bandwidth in it."""
    most = modes or max(MOST_UNKNOWNS // len(medium.diffusivities), 2 * LAST_MODES + 1)
    stations = _stations(survey, survey.growth.max() - 4 * survey.rate)
    reach = min(bandwidth(survey.samples[stations], sides == "periodic"), 2 * MOST_UNKNOWNS)
    bases = CANDIDATES[sides]
    if modes and len(bases) == 1:
        return bases[0].resized(modes), reach
    outcomes = []
    for basis in bases:
        outcomes.append(_needed(sample, survey, basis, medium, tol, most))
        most = outcomes[-1][0]  # the next basis has to do better
    best = min(range(len(bases)), key=outcomes.__getitem__)
    count, error = outcomes[best]
    if not modes and error > tol * survey.rate:
        warn(
            f"{count} transverse modes, the most that are taken unasked, may leave errors of {error:.0e}, or leave out "
            "eigenvalues with more structure across the strip. Pass a larger `modes` if you need those."
        )
    return bases[best].resized(modes or count), reach
