"""The modes of the far field on the host: their two groups, and which of them decay."""

import numpy as np

from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError
from jaxevans.linalg.floats import ROUNDED_SUM
from jaxevans.planning import dense
from jaxevans.problem import SIDES, System
from jaxevans.problem.checks import far_point
from jaxevans.problem.outgoing.restatement import grows_outwards
from jaxevans.problem.outgoing.tail import COMPLEX_PATH

_NEUTRAL = 1e-9  # A mode neither grows nor decays if the real part of its rate is below this share of the rate.


def sorted_rates(a: np.ndarray) -> np.ndarray:
    """The eigenvalues of (..., n, n) matrices by falling real part, and NaN for a matrix that is not finite."""
    finite = np.isfinite(a).all(axis=(-1, -2))
    rates = dense.eigvals(np.where(finite[..., None, None], a, 0))
    return np.where(finite[..., None], -np.sort(-rates, axis=-1), np.nan)


def gap(rates: np.ndarray, k: int) -> np.ndarray:
    """By how much the k greatest real parts exceed the rest."""
    return (rates[..., k - 1] - rates[..., k]).real if 0 < k < rates.shape[-1] else np.full(rates.shape[:-1], np.inf)


def _far(system: System) -> list[tuple[float, bool]]:
    if "far" not in system.memo:
        system.memo["far"] = [far_point(system, side) for side in (0, 1)]
    return system.memo["far"]


def far_points(system: System) -> np.ndarray:
    """An x that stands for each end."""
    return np.array([x for x, _ in _far(system)])


def settles(system: System, side: int) -> bool:
    """Whether A reaches a limit quickly at this end."""
    return system.structure.settles or _far(system)[side][1]


def far_rates(system: System, nodes: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """The rates at each Decay end of a mesh by falling real part, as (ends, *lam.shape, n)."""
    rates = [sorted_rates(system.sample_end(side, nodes[-side], lam)) for side in system.structure.open_sides]
    return np.reshape(rates, (len(rates), *np.shape(lam), system.structure.n))


def _growth_rates(system: System, nodes: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """`far_rates`, in which a rate that tends to zero, while the two groups stay apart, has the sign of its group.

    Such a mode varies more slowly than any exponential, as a Laguerre or Hermite polynomial does. Whether it grows or
    decays says nothing of λ, and it is square-integrable with the equation's own weight.
    """
    structure, rates = system.structure, far_rates(system, nodes, lam)
    for own, side in zip(rates, structure.open_sides if 0 < structure.k < structure.n else ()):
        if not settles(system, side):
            x, core = far_points(system)[side], structure.core[side]
            nearer, far = (sorted_rates(system.sample_end(side, at, lam)) for at in ((x + core) / 2, x))
            apart = gap(far, structure.k)[..., None]
            fading = (abs(far) <= 0.75 * abs(nearer)) & (abs(far) < 1e-3 * apart)
            own[...] = np.where(fading, np.where(np.arange(structure.n) < structure.k, apart, -apart), own)
    return rates


def growing_modes(system: System, nodes: np.ndarray, lam: np.ndarray, slack: float = _NEUTRAL) -> np.ndarray:
    """How many modes grow with x at each Decay end, as (ends, *lam.shape), or -1 on the essential spectrum."""
    rates = _growth_rates(system, nodes, lam)
    neutral = (abs(rates.real) <= slack * abs(rates) + ROUNDED_SUM * abs(rates).max(-1, keepdims=True)).any(-1)
    return np.where(neutral, -1, (rates.real > 0).sum(-1))


def is_resonance(system: System, nodes: np.ndarray, lam: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
    """Whether D at λ is built from a mode that grows at infinity, and would be anywhere within `slack` of λ."""
    structure = system.structure
    nearby = lam + slack * np.array([1, 1j, -1, -1j])[:, None]
    beyond = np.zeros(nearby.shape, bool)
    for side, rates in zip(structure.open_sides, _growth_rates(system, nodes, nearby).real if lam.size else ()):
        beyond |= (rates[..., structure.k :] > 0).any(-1) if side else (rates[..., : structure.k] < 0).any(-1)
    for side in structure.outgoing_sides if lam.size else ():
        beyond |= grows_outwards(system, side, nearby)
    return np.asarray(beyond.all(axis=0))


def require_outgoing_waves(system: System, lam: np.ndarray) -> None:
    """Refuses a path in λ if an `Outgoing` end cannot follow its waves along a part of it."""
    for side in system.structure.outgoing_sides:
        lost = ~np.isfinite(system.sample_end(side, 0.0, lam)).all(axis=(1, 2))
        if (lost[1:] & lost[:-1]).any():  # a single point may be a branch point
            nearest = lam[lost][np.argmin(abs(lam[lost] - system.structure.anchor))]
            raise ConvergenceError(
                f"At λ = {format_complex(nearest, 1e-2 * abs(nearest))} and beyond, the waves at the {SIDES[side]} end "
                "vary or grow too fast to be followed: rounding would swamp them. Keep nearer to the essential "
                f"spectrum, and give an anchor of about the size of λ. Or else: {COMPLEX_PATH}"
            )
