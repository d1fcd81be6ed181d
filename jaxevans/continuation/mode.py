"""Following one mode λ(x): finding its first point, and making sure that each next one belongs to the same mode."""

import numpy as np

from jaxevans.arrays import HostArray
from jaxevans.continuation.corrector import PROBE, Corrector, Node, expansion, stencil
from jaxevans.continuation.family import OFF_AXIS, Absorbed, Collision, Family, Lost, NoDerivative
from jaxevans.display import format_complex
from jaxevans.errors import ConvergenceError, ProblemError, warn
from jaxevans.roots.arclength import StepFailed, TooLong
from jaxevans.roots.newton import towards_pole

INTERRUPTED = "interrupted"

# A circle holds no other root if their weight in it is below this. One root inside gives about 1/2 or more.
_ALONE = 0.15
# Roots this near each other are one multiple root. This and the next four are relative to the size of λ.
_COINCIDENT = 1e-12
_EXACT = 1e-9  # A guess this near a root needs no second search for a nearer one.
_ANOTHER_MESH = 0.05  # A root this far from the guess gets a mesh of its own.
_CLOSE = 1e-3  # A neighbour this near is the likely reason why no step can be taken.
_INFINITE = 1e5  # An eigenvalue that has grown this much, and cannot be followed, is on its way to infinity.


def _pole(family: Family, x: np.ndarray, guess: complex, step: float) -> complex:
    """Roughly the nearest root, or NaN, however strong D's exponential trend."""
    size = family.size(guess)
    z = list(guess + min(step / 8, 0.01 * size) * OFF_AXIS * np.exp(2j * np.pi * np.arange(3) / 3))
    f = list(family.derivatives(x, z, in_x=False)[0])
    for _ in range(12):
        move = towards_pole(z[-3:], f[-3:])
        if not np.isfinite(move):
            break
        if abs(move) < 1e-4 * abs(z[-1] - guess):
            return z[-1] + move
        z.append(z[-1] + move * min(1, size / 2 / abs(move)))
        f.append(family.derivatives(x, z[-1:], in_x=False)[0, 0])
    return z[-1] if not np.isfinite(f[-1]) else complex(np.nan)


def _nearest(family: Family, x: np.ndarray, guess: complex) -> complex:
    """The root that the guess points to, or NaN."""
    lam, step, size = family.search(x, guess), np.abs(family.step(x, guess)), family.size(guess)
    if not abs(abs(lam - guess) / step - 1) < 0.1 and _EXACT * size < step < np.inf:
        other = _pole(family, x, guess, step)
        if np.isfinite(other) and not abs(other - lam) < 0.01 * abs(lam - guess):
            other = family.search(x, other)
            lam = other if np.isnan(lam) or abs(other - guess) < 0.99 * abs(lam - guess) else lam
    # After a long walk in short steps, Newton's method ends at a root that has nothing to do with the guess.
    return lam if abs(lam - guess) <= max(size / 2, 4 * step) else complex(np.nan)


def _spacing(family: Family, x: np.ndarray, lam: complex) -> float:
    """About the distance from a root to the next, from the first circle that holds no other."""
    size = family.size(lam)
    radius = PROBE * size
    while radius > _COINCIDENT * size:
        others = expansion(lam, radius, family.derivatives(x, stencil(lam, radius), in_x=False))[2]
        if others < _ALONE:
            return min(radius / np.sqrt(others), size)
        radius /= 10
    raise StepFailed()


def first_node(family: Family, x: np.ndarray, guess: complex) -> Node:
    """The simple eigenvalue that `guess` is near."""
    family.begin(x, guess)
    if np.isnan(lam := _nearest(family, x, guess)):
        raise ConvergenceError(
            f"There is no eigenvalue near the guess {format_complex(guess)} at {family.place(x)}. Start nearer to "
            "one, away from the essential spectrum, or search a region with je.eigenvalues."
        )
    try:
        if abs(lam - guess) > _ANOTHER_MESH * family.size(lam):
            family.begin(x, lam)
            lam = family.search(x, lam)
        near = Node(x, lam, 0 * x, 0.0, _spacing(family, x, lam), 0.0, 0j, 0 * x, False, family.mesh)
        node = Corrector(family, near).node(x, lam)
        if node.others < _ALONE and node.spacing > 4 * node.resolution:
            return node
    except StepFailed as lost:
        changes = family.derivatives(x, [lam + PROBE * OFF_AXIS * family.size(lam)])[:, 0]
        if np.isfinite(changes[0]) and not np.isfinite(changes).all() or isinstance(lost, NoDerivative):
            raise ProblemError(
                f"The problem has no finite derivative at {family.place(x)}, as √p has none at p = 0. "
                "Start a little way off, or state it in a parameter in which it is smooth."
            ) from None
        if isinstance(lost, Lost):
            raise ConvergenceError(f"Cannot start at {family.place(x)}: {lost}.") from lost
    if _beside_a_cut(family, x, lam, PROBE / 10 * family.size(lam)):
        raise ConvergenceError(
            f"The guess leads to {format_complex(lam)}, on the essential spectrum. Start at an isolated eigenvalue."
        )
    raise ProblemError(
        f"The eigenvalue {format_complex(lam)} is multiple at {family.place(x)}, or too near another to tell apart, so "
        "there is no one branch to follow. State the problem at parameters where they differ, such as a phase inside "
        "the band, or separate the modes by symmetry."
    )


def require_isolated(old: Node, new: Node) -> None:
    """Refuses a step if another root lies about as near the prediction as `new`, or if it crossed a cut."""
    if not new.others < _ALONE:
        raise TooLong((new.others / _ALONE) ** 0.25 if new.others < 0.5 else 3)
    if new.resonance != old.resonance:
        raise Absorbed()
    if new.spacing < new.resolution:
        raise StepFailed()


def step_excess(new: Node, bend: complex, miss: float) -> float:
    """The length of a step over the safe length. `bend` is its length times the change of the drift along it.

    Past a narrowly avoided crossing, the neighbour lies just where this branch was heading, with the same slope. Only
    the drift tells: its pole makes `bend` at least 4, however narrow the gap.
    """
    excess = max(abs(bend) ** 0.5, (4 * miss / new.spacing) ** (1 / 3))
    if not excess <= 1:
        raise TooLong(excess)
    return excess


def _beside_a_cut(family: Family, x: np.ndarray, lam: complex, radius: float) -> bool:
    """Whether the gap between the far field's rates varies so fast round λ that a cut must be near."""
    if not family.structure.open_sides:
        return False
    gaps = family.gap(x, lam + radius * np.array([0, 1, 1j, -1, -1j]), family.mesh.d.nodes)
    return bool(gaps.max() > 1.5 * gaps.min())


def is_escaping(first: Node, node: Node) -> bool:
    return abs(node.lam) > _INFINITE * first.size and node.spacing > _CLOSE * node.size


def diagnosis(family: Family, first: Node, node: Node, failure: StepFailed | None) -> Lost:
    """Why no step can be taken from `node`, for a mode that was followed from `first`."""
    if is_escaping(first, node):
        return Lost("the eigenvalue goes to infinity")
    if _beside_a_cut(family, node.x, node.lam, 10 * min(node.spacing, PROBE * node.size)):
        return Absorbed()
    if isinstance(failure, Lost):
        return failure
    if node.spacing < max(_CLOSE * node.size, 100 * node.resolution):
        return Collision()
    return Lost("the problem is not finite or not smooth in the parameters beyond it")


def warn_of_accuracy(family: Family, lams: HostArray | complex, errors: HostArray | float, resonance: bool) -> None:
    """Warns if an error exceeds `tol`, or if the root that was followed is no eigenvalue."""
    if np.any(errors > np.maximum(family.tol * np.maximum(1, np.abs(lams)), family.noise)):
        warn(f"Not every eigenvalue reached tol = {family.tol:g}: errors are up to {np.max(errors):.1e}.")
    if resonance:
        warn("The root followed is a resonance: it lies beyond the essential spectrum, and its mode does not decay.")
