"""Reading the arguments that state a problem, and refusing those that are of the wrong kind."""

import math
from collections.abc import Iterable, Mapping

from jaxevans.errors import ProblemError
from jaxevans.problem.conditions import End, Interface, Regular, Wall
from jaxevans.problem.system import SIDES


def require_matrix(matrix: object) -> None:
    if not callable(matrix):
        raise ProblemError("`matrix` must be a function matrix(x, lam, p) that returns A.")


def require_params(params: object) -> None:
    if params is not None and not isinstance(params, Mapping):
        raise ProblemError("`params` must be a dict of names and values, such as {'depth': 20.0}.")


def require_rules(growth: object, energy: object) -> None:
    if not (growth is None or callable(growth) or (isinstance(growth, str) and growth in ("real", "imag"))):
        raise ProblemError(f'`growth` must be "real", "imag", or a function of λ or of (λ, params), not {growth!r}.')
    if not (energy is None or callable(energy)):
        raise ProblemError(f"`energy` must be a function energy(x, p) that returns the matrix C, not {energy!r}.")


def as_interval(interval: Iterable[float]) -> tuple[float, float]:
    try:
        a, b = map(float, interval)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"`interval` must be two real numbers (a, b), not {interval!r}.") from error
    if not a < b:
        raise ProblemError(f"The interval ({a:g}, {b:g}) is reversed or empty. Give it as (a, b) with a < b.")
    return a, b


def as_ends(left: End, right: End, interval: tuple[float, float]) -> tuple[End, End]:
    for name, end, x in zip(SIDES, (left, right), interval):
        if not isinstance(end, End):
            raise ProblemError(
                f"`{name}` must be je.Decay() or je.Wall(rows), or je.Regular() or je.Outgoing(), not {end!r}."
            )
        if isinstance(end, Wall | Regular) and math.isinf(x):
            kind = "A Wall" if isinstance(end, Wall) else "Regular"
            raise ProblemError(f"{kind} cannot stand at the infinite {name} end. Use Decay(), or a finite interval.")
    return left, right


def as_interfaces(interfaces: Interface | Iterable[Interface], interval: tuple[float, float]) -> tuple[Interface, ...]:
    faces = [interfaces] if isinstance(interfaces, Interface) else list(interfaces)
    for face in faces:
        if not isinstance(face, Interface):
            raise ProblemError(f"`interfaces` must hold je.Interface(at, transfer) objects, not {face!r}.")
        if not interval[0] < face.at < interval[1]:
            raise ProblemError(f"The interface at x = {face.at:g} must lie strictly inside the interval {interval}.")
    if len({face.at for face in faces}) < len(faces):
        raise ProblemError("Two interfaces stand at the same point. Multiply their transfer matrices into one.")
    return tuple(sorted(faces, key=lambda face: face.at))
