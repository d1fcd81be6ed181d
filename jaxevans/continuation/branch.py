"""Points on one branch λ(x): finding the first, and making sure that each next one is on the same branch."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxevans.continuation.family import Family, Lost, Root, size
from jaxevans.display import format_complex
from jaxevans.errors import AccuracyWarning, ConvergenceError, ProblemError
from jaxevans.roots.newton import towards_pole

ESSENTIAL = "the eigenvalue reaches the essential spectrum"
COLLISION = "the eigenvalue is in collision with another"
INTERRUPTED = "interrupted"


class Node(NamedTuple):
    """A root, and what is known of the branch there along one direction in x."""

    x: np.ndarray
    lam: complex
    error: float
    polish: complex
    room: float  # about the distance to the nearest other root
    resonance: bool
    rate: complex = 0j  # dλ
    drift: complex = 0j  # see `Family.drift`

    @property
    def root(self) -> Root:
        return Root(self.x, self.lam, self.error, self.polish)

    @property
    def value(self) -> complex:
        return self.lam + self.polish

    @property
    def resolution(self) -> float:
        """The distance below which another root cannot be told from this one."""
        return max(5 * self.error, 2e-11 * size(self.lam))


class TooLong(Lost):
    """A step that should be tried again at `factor` times its length."""

    def __init__(self, strain: float) -> None:
        self.factor = float(np.clip(0.7 / np.nan_to_num(strain, nan=np.inf), 0.1, 0.5))

    def __str__(self) -> str:
        return ""


def hermite(a: Any, da: Any, b: Any, db: Any, length: float, t: Any) -> tuple[Any, Any]:
    """The cubic with these values and slopes at 0 and `length`, and its slope, at t times `length`."""
    secant = (b - a) / length
    square, cube = 3 * secant - 2 * da - db, da + db - 2 * secant
    return a + length * t * (da + t * (square + t * cube)), da + t * (2 * square + 3 * t * cube)


def _pole(family: Family, x: np.ndarray, guess: complex, step: float) -> complex:
    """Roughly the nearest root, or NaN, however strong D's exponential trend."""

    def logarithmic(lam: complex) -> Any:
        return -1 / np.complex128(family.step(x, lam))

    z = list(guess + min(step / 8, 0.01 * size(guess)) * np.exp([1.1j, 3.2j, 5.3j]))
    f = [logarithmic(lam) for lam in z]
    for _ in range(12):
        move = towards_pole(z[-3:], f[-3:])
        if not np.isfinite(move):
            break
        if abs(move) < 1e-4 * abs(z[-1] - guess):
            return z[-1] + move
        z.append(z[-1] + move * min(1, size(guess) / 2 / abs(move)))
        f.append(logarithmic(z[-1]))
    return z[-1] if np.isinf(abs(f[-1])) or np.isnan(f[-1]) else complex(np.nan)


def _nearest(family: Family, x: np.ndarray, guess: complex) -> complex:
    """The root that the guess points to, or NaN."""
    lam, step = family.search(x, guess), abs(family.step(x, guess))
    if not abs(abs(lam - guess) / step - 1) < 0.1 and 1e-9 * size(guess) < step < np.inf:
        other = _pole(family, x, guess, step)
        other = family.search(x, other) if np.isfinite(other) else other
        lam = other if np.isnan(lam) or abs(other - guess) < 0.99 * abs(lam - guess) else lam
    # After a long walk in short steps, Newton's method ends at a root that has nothing to do with the guess.
    return lam if abs(lam - guess) <= max(size(guess) / 2, 4 * step) else complex(np.nan)


def _room(family: Family, root: Root) -> float:
    radius = 1e-5 * size(root.lam)
    while (crowding := family.crowding(root, radius)) > 0.1:
        if (radius := radius / 10) < 1e-12 * size(root.lam):
            return 0.0
    return min(radius / max(crowding, 1e-12) ** 0.5, size(root.lam))


def first_node(family: Family, x: np.ndarray, guess: complex) -> Node:
    """The simple eigenvalue that `guess` is near."""
    family.remesh(x, guess)
    if np.isnan(lam := _nearest(family, x, guess)):
        raise ConvergenceError(
            f"There is no eigenvalue near the guess {format_complex(guess)} at {family.place(x)}. Start nearer to "
            "one, away from the essential spectrum, or search a region with je.eigenvalues."
        )
    root = Root(x, lam, 0.0)
    try:
        family.slopes(x, lam)
    except Lost:
        raise ProblemError(
            f"The problem has no finite derivative at {family.place(x)}, as √p has none at p = 0. "
            "Start a little way off, or state it in a parameter in which it is smooth."
        ) from None
    try:
        if abs(lam - guess) > 0.05 * size(lam):
            family.remesh(x, lam)
            root = Root(x, family.search(x, lam), 0.0)
        room = _room(family, root)
        root = family.certified(family.newton(x, root.lam, room), room)
        node = Node(*root, _room(family, root), family.is_resonance(root))
        if node.room > 4 * node.resolution:
            return node
    except Lost as lost:
        if str(lost):
            raise ConvergenceError(f"Cannot start at {family.place(x)}: {lost}.") from lost
    if _beside_a_cut(family, x, lam, 1e-6 * size(lam)):
        raise ConvergenceError(
            f"The guess leads to {format_complex(lam)}, on the essential spectrum. Start at an isolated eigenvalue."
        )
    raise ProblemError(
        f"The eigenvalue {format_complex(lam)} is multiple at {family.place(x)}, or too near another to tell apart, so "
        "there is no one branch to follow. State the problem at parameters where they differ, such as a phase inside "
        "the band, or separate the modes by symmetry."
    )


def _radius(node: Node) -> float:
    return min(1e-5 * size(node.lam), node.room / 16)


def headed(family: Family, node: Node, direction: np.ndarray) -> Node:
    """The node with its rate and drift along `direction`."""
    rate = complex(family.slopes(node.x, node.lam, direction[None])[0])
    return node._replace(rate=rate, drift=family.drift(node.root, direction, rate, _radius(node)))


def isolated(family: Family, old: Node, root: Root, direction: np.ndarray, rate: complex, doubt: float) -> Node:
    """The node at `root`, if no other root lies near where the branch was predicted to be, give or take `doubt`."""
    radius = max(1.5 * doubt, _radius(old))
    crowding = family.crowding(root, radius)
    if not crowding < 0.15:
        raise TooLong((crowding / 0.15) ** 0.25 if crowding < 0.5 else 3)
    node = Node(*root, min(radius / max(crowding, 1e-12) ** 0.5, size(root.lam)), family.is_resonance(root), rate)
    if node.resonance != old.resonance:
        raise Lost(ESSENTIAL)
    if node.room < node.resolution:
        raise Lost()
    return node._replace(drift=family.drift(root, direction, rate, _radius(node)))


def strain_of(old: Node, new: Node, length: float, doubt: float) -> float:
    """How much of the safe length a step has used.

    Past a narrowly avoided crossing, the neighbour lies just where this branch was heading, with the same slope. Only
    the drift tells: its pole makes length times its change at least 4, however narrow the gap.
    """
    strain = max(abs(length * (new.drift - old.drift)) ** 0.5, (4 * doubt / new.room) ** (1 / 3))
    if not np.isfinite(new.drift - old.drift) or strain > 1:
        raise TooLong(strain)
    return strain


def _beside_a_cut(family: Family, x: np.ndarray, lam: complex, radius: float) -> bool:
    if not family.problem._form.open_sides:
        return False
    gaps = family.separation(x, lam + radius * np.array([0, 1, 1j, -1, -1j]), family.mesh.nodes)
    return bool(gaps.max() > 1.5 * gaps.min())


def diagnosis(family: Family, first: Node, node: Node, cause: Lost) -> str:
    """Why no step can be taken from `node`, on a branch that began at `first`."""
    if abs(node.lam) > 1e5 * size(first.lam):
        return "the eigenvalue goes to infinity"
    if _beside_a_cut(family, node.x, node.lam, min(10 * node.room, 1e-4 * size(node.lam))):
        return ESSENTIAL
    if str(cause):
        return str(cause)
    if node.room < max(1e-3 * size(node.lam), 100 * node.resolution):
        return COLLISION
    return "the problem is not finite or not smooth in the parameters beyond it"


def warn_of_accuracy(lams: Any, errors: Any, tol: float, resonance: bool) -> None:
    """Called by a public function, for whose caller the warnings are meant."""
    if np.any(errors > tol * np.maximum(1, np.abs(lams))):
        message = f"Not every eigenvalue reached tol = {tol:g}: errors are up to {np.max(errors):.1e}."
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    if resonance:
        message = (
            "The root followed is a resonance: it lies beyond the essential spectrum, and its mode does not decay."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
