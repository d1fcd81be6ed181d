"""Apparent singularities: poles of A inside the interval, round which every solution is single-valued.

Laplace's tidal equation has them at the critical latitudes. It then does not matter on which side a path in complex x
passes the pole, so the problem is restated along a path that arches over it. A true singularity, such as a critical
layer, has no such meaning, and is left to be refused.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import AnyArray, Array, HostArray, Params, Scalar
from jaxevans.errors import ProblemError
from jaxevans.linalg.series import circle, taylor
from jaxevans.problem import checks
from jaxevans.problem.conditions import Interface
from jaxevans.problem.outgoing.chart import balancing
from jaxevans.problem.prepared import Prepared, Restated, Restatement, Slot, with_closure
from jaxevans.problem.program import Kernels, Program
from jaxevans.problem.restating import (
    Extension,
    Matrix,
    Restorer,
    Solution,
    Statement,
    as_arrays,
    as_stated,
    namespace,
    on_host,
    restorers,
)
from jaxevans.problem.snapshot import Snapshot
from jaxevans.problem.system import LARGEST_SPARSE, MATRIX, System
from jaxevans.tracing import is_traced, known

_STILL_APPARENT = Slot(Restatement.APPARENT)  # holds 1, or NaN where traced parameters make a pole a true one
_SCAN = (np.arange(2048) + 0.4142) / 2048  # shares of a finite interval, chosen to miss any pole at a round number
_OFFSETS = np.array([1e-7, 1e-5, 1e-3])  # distances from a point, in lengths, over which a pole there shows by growth
# Points on the circle round a pole. With nothing else within three radii, the first number resolves the solutions at
# the anchor to rounding. The second leaves room for a mode that oscillates.
_POINTS, _MODE_POINTS = 63, 255
_SOLVES = 1e-10  # the greatest residual of a single-valued solution, and the greatest share of its highest terms
_NO_TERM = 1e-13  # a term with less than this share is rounding, which a negative power would magnify near the pole
_MOST_POLES = 20  # more spikes than this are taken for noise in A
_HIGHEST_ORDER = 8  # of a solution's pole. More negative powers mean that the pole has moved off the circle's centre.


class NotApparent(ProblemError):
    """A has a pole at `at`, round which some solution is not single-valued."""

    def __init__(self, at: float) -> None:
        super().__init__(
            f"The matrix has a singularity at x = {at:.7g}, inside the interval, and the solutions depend on which way "
            "one passes it. State the problem on one side of that point, or along a path in complex x."
        )
        self.at = at


class _Pole(NamedTuple):
    at: float
    radius: float  # of the arch

    def circle(self, points: int) -> HostArray:
        return self.at + self.radius * circle(points)

    def solutions(self, a: HostArray) -> HostArray | None:
        """From A on a `circle`, the (powers, n, n) Laurent coefficients of a basis, or None if it is many-valued.

        With z = (x - at) / radius, the system is z Y′ = (Σ bⱼ zʲ) Y. So the coefficients of Y = Σ Yₘ zᵐ obey
        m Yₘ = Σ bⱼ Yₘ₋ⱼ, and the basis is the kernel of those equations. The powers are in the order of `_powers`.
        """
        points, n = len(a) - 1, a.shape[1]
        if not np.isfinite(a).all():
            return None
        units = balancing(abs(a[:points]).max(axis=0) * self.radius + np.eye(n))
        scaled = a * self.radius * circle(points)[:, None, None] * (units / units[:, None])
        b, powers = np.asarray(taylor(scaled.transpose(1, 2, 0))[0]), _powers(points)
        convolution = b[:, :, (powers[:, None] - powers) % points].transpose(2, 0, 3, 1).reshape(points * n, -1)
        _, residuals, basis = np.linalg.svd(np.diag(np.repeat(powers, n)) - convolution)
        series = basis[-n:].conj().T.reshape(points, n, n)
        # Powers are known only modulo the number of points. A solution that relies on that has large highest terms.
        if residuals[-n] > _SOLVES or abs(series[points // 2 : points // 2 + 2]).max() > _SOLVES * abs(series).max():
            return None
        return np.where(abs(series) > _NO_TERM * abs(series).max(), series, 0) * units[:, None]


def _powers(count: int) -> HostArray:
    """Those of a Laurent series from `taylor`, which lists the negative powers last."""
    return (np.arange(count) + count // 2) % count - count // 2


@dataclasses.dataclass(frozen=True)
class _Arched(Restated):
    """`matrix(t, lam, p)` along the path, which has Re x = t."""

    program: Program
    closure: tuple[Array, ...] = dataclasses.field(compare=False)
    poles: tuple[_Pole, ...]
    original: Matrix = dataclasses.field(compare=False)

    def own(self, p: Params) -> Prepared:
        return as_stated(p, (), self.closure)

    def _stated(self, x: Scalar, lam: Scalar, own: Params) -> Array:
        return self.program.functions(own, complex if jnp.iscomplexobj(x) else float)[MATRIX](x, lam, own)

    def __call__(self, t: Array, lam: Array, p: Prepared) -> Array:
        # Each of the two values is taken at a harmless point where it is not used, so that no derivative is NaN.
        aside = self.poles[0].at + self.poles[0].radius
        x, speed, arched = jnp.asarray(aside + 0j), jnp.ones((), complex), jnp.asarray(False)
        for at, radius in self.poles:
            along = (jnp.real(t) - at) / radius
            inside = abs(along) < 1
            x = jnp.where(inside, t + 0.5j * radius * (1 - along**2), x)
            speed, arched = jnp.where(inside, 1 - 1j * along, speed), arched | inside
        off_axis = self._stated(x, lam, self.own(p)) * speed * p.restated[_STILL_APPARENT]
        return jnp.where(arched, off_axis, self._stated(jnp.where(arched, aside, t), lam, self.own(p)))

    def around(self, kernels: Kernels, points: int, lam: HostArray, own: Params) -> Array:
        """A on the circles, as (λ, poles, points, n, n)."""
        bare, x = dataclasses.replace(self, closure=()), np.array([pole.circle(points) for pole in self.poles])

        def sampled(x: Array, lam: Array, own: Params) -> Array:
            one = jnp.vectorize(lambda x, lam: bare._stated(x, lam, own), signature="(),()->(n,n)")
            return one(x[None], lam[:, None, None])

        return kernels.get(_Arched.around, sampled)(x, lam, own)

    def restorers(self, p: Params, lam: complex | None) -> list[Restorer]:
        own: list[Restorer] = []
        if lam is not None:
            samples = np.asarray(self.around(self.program.kernels, _MODE_POINTS, np.array([lam]), self.own(p)))[0]
            own = [
                _OnAxis(*pole, pole.solutions(a), pole.solutions(-a.swapaxes(1, 2)))
                for pole, a in zip(self.poles, samples)
            ]
        return [*restorers(self.original, p, lam), *own]


class _OnAxis(NamedTuple):
    """An eigenfunction beneath an arch, from its Laurent series. It is NaN where that could not be found."""

    at: float
    radius: float
    mode: HostArray | None
    adjoint: HostArray | None

    def factors(self, t: HostArray) -> HostArray:
        return np.ones((len(t), 1))

    def __call__(self, solution: Solution, adjoint: bool, x: AnyArray) -> AnyArray:
        values, foot = solution(x), solution(np.array([self.at + self.radius]))[0]
        xp = namespace(values)
        series, beneath = self.adjoint if adjoint else self.mode, (xp.abs(x - self.at) < self.radius)[:, None, None]
        if series is None or is_traced(foot):
            return xp.where(beneath, np.nan, values)
        powers, present = _powers(len(series)), series.any(axis=(1, 2))
        if powers[present].min() < -_HIGHEST_ORDER:
            return xp.where(beneath, np.nan, values)
        terms = series[present] @ np.linalg.solve(series.sum(axis=0), foot)
        with np.errstate(all="ignore"):
            along = xp.clip((x - self.at) / self.radius, -1, 1)
            return xp.where(beneath, xp.tensordot(along[:, None] ** powers[present][None], terms, 1), values)


@dataclasses.dataclass(frozen=True, eq=False)
class _Prepare(Extension):
    """Checks that the poles are still apparent."""

    matrix: _Arched
    anchor: complex
    kernels: Kernels

    def entries(self, p: Prepared) -> Prepared:
        def checked(samples: HostArray) -> np.float64:
            for pole, own in zip(self.matrix.poles, samples.swapaxes(0, 1)):
                if any(pole.solutions(a) is None for a in own):
                    raise NotApparent(pole.at)
            return np.float64(1)

        sample = functools.partial(self.matrix.around, self.kernels, _POINTS, checks.generic_points(self.anchor)[1:])
        valid = on_host(checked, lambda *_: np.float64(np.nan), lambda own: [sample(own)], self.matrix.own(p))
        return Prepared({}, restated={_STILL_APPARENT: valid})


def _spikes(system: System, lam: complex) -> list[float]:
    """Where an entry of A stands far above its neighbours, on a finite interval."""
    (a, b), found = system.structure.interval, list[float]()
    if math.isinf(b - a) or system.structure.n > LARGEST_SPARSE:
        return found
    x = a + (b - a) * _SCAN
    sizes = abs(system.sample_entries(x, lam))
    middle = sizes[3:-3]
    peaks = (middle > 2 * np.maximum(sizes[:-6], sizes[6:])) & (middle >= sizes[2:-4]) & (middle > sizes[4:-2])
    indices, first = np.unique(np.argwhere(peaks)[:, 0], return_index=True)
    for index, entry in zip(indices + 3, np.argwhere(peaks)[first, 1]) if len(indices) <= _MOST_POLES else ():
        at, reach = x[index], x[1] - x[0]
        for _ in range(4):
            near = at + reach * (2 * _SCAN - 1)
            at, reach = (
                near[np.argmax(np.nan_to_num(abs(system.sample_entries(near, lam)[:, entry]), nan=np.inf))],
                reach / 500,
            )
        found.append(float(at))
    return found


def _is_pole(system: System, at: float, lam: complex, length: float) -> bool:
    nearest, near, far = abs(system.sample_entries(at + length * _OFFSETS, lam))
    return bool(((nearest > 10 * near) & (near > 10 * far)).any())


def restated(system: System, closure: tuple[Array, ...]) -> tuple[Statement, Prepared] | None:
    """None if there is no such pole. They are sought at each plain `Interface`, and throughout a finite interval."""
    structure, values = system.structure, known(with_closure(as_arrays(system.p), closure))
    if values is None:
        return None
    p, system, lam = as_arrays(system.p), System(structure, values), complex(checks.generic_points(structure.anchor)[1])
    if not (spikes := _spikes(system, lam)) and not structure.interfaces:
        return None
    length = checks.length_of(system)
    declared = [
        face.at for face in structure.interfaces if face.transfer is None and _is_pole(system, face.at, lam, length)
    ]
    places = list(declared)
    for at in spikes:
        if all(abs(at - other) > _OFFSETS[1] * length for other in places) and _is_pole(system, at, lam, length):
            places.append(at)
    if not places:
        return None
    faces = [face for face in structure.interfaces if face.at not in declared]
    points = [*structure.interval, *places, *(face.at for face in faces)]
    poles = tuple(_Pole(at, min(length, *(abs(x - at) for x in points if x != at)) / 3) for at in sorted(places))
    matrix = _Arched(structure.program, closure, poles, structure.matrix)
    try:
        if not structure.program.continue_in_x(values):
            raise NotApparent(places[0])
        prepare = _Prepare(structure.prepare, matrix, structure.anchor, structure.program.kernels)
        p |= prepare.entries(values)
    except NotApparent as error:
        if error.at in declared:
            raise
        return None
    faces += [Interface(at + sign * radius) for at, radius in poles for sign in (-1, 1)]
    return Statement(
        matrix, structure.interval, structure.ends, tuple(sorted(faces, key=lambda face: face.at)), Snapshot(prepare)
    ), p
