"""A reaction–diffusion system in a moving frame: its wave equation and its linearization."""

import copy
import functools
from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, HostArray, ParamDict, Params, PyTree, Rows
from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import OfParams, ReactionFunction, vector
from jaxevans.modeling.fronts import checks
from jaxevans.modeling.waves.linearization import Evolution
from jaxevans.profiles import tails
from jaxevans.profiles.equations import SPEED, Bvp, Jets, Sample
from jaxevans.profiles.scales import balancing_length
from jaxevans.tracing import eagerly, is_traced

_BATCH = 1024  # The reaction is always evaluated at this many states at a time, so that it is compiled once.


class Reaction(Evolution):
    """`u_t = D u_xx + c u_x + f(u)`, with Y = (u, the derivatives of the components that diffuse).

    The user's functions are traced once, so they mean what they did then.
    """

    caller, subject = "travelling_wave", "reaction"

    def __init__(self, reaction: ReactionFunction, values: Sequence[OfParams], p: Params, fixed: bool) -> None:
        given, sizes = zip(*(checks.given(name, value, p) for name, value in zip(checks.NAMES, values)))
        if set(sizes) - {1, m := max(sizes)}:
            raise ProblemError(
                f"The diffusivities, left_state and right_state must each have one entry a component, but have {sizes}."
            )
        if (size := checks.size("reaction(u, p)", reaction, np.zeros(m), p)) != m:
            raise ProblemError(f"reaction(u, p) returns {size} values, but the end states and diffusivities have {m}.")
        self._reaction, self._given, self._m, self.params, self._fixed = reaction, given, m, p, fixed
        diffuses = self._given_at(p)[0] != 0
        if not diffuses.any():
            raise ProblemError("All the diffusivities are 0. At least one must be positive.")
        self.jets, self.shown = Jets(tuple((1 + diffuses).tolist())), tuple((j, 0) for j in range(m))
        self._mobile = np.flatnonzero(diffuses)

    def __getstate__(self) -> dict[str, PyTree]:
        return {name: value for name, value in vars(self).items() if name not in ("_traced", "_compiled")}

    @functools.cached_property
    def _traced(self) -> Callable[..., list[Array]]:
        """From u and the parameters' leaves to the reaction, and to the diffusivities and the end states (3, m)."""

        def model(u: Array, p: ParamDict) -> tuple[Array, Array]:
            values = [vector(value(p) if callable(value) else np.array(value)) for value in self._given]
            constants = jnp.stack([jnp.broadcast_to(value.astype(float), (self._m,)) for value in values])
            return vector(self._reaction(u, p)).astype(float), constants

        arguments = np.zeros(self._m), self.params
        closed = jax.make_jaxpr(checks.traceable(model, arguments))(*checks.traceable_leaves(arguments))
        if is_traced(closed.consts):
            raise checks.traced()
        return functools.partial(jax.core.eval_jaxpr, closed.jaxpr, [np.array(value) for value in closed.consts])

    def _leaves(self, xp: ModuleType, p: Params) -> list[PyTree]:
        pairs = zip(
            checks.traceable_leaves({name: p[name] for name in self.params}, self.params),
            checks.traceable_leaves(self.params),
        )
        return [xp.asarray(new, old.dtype) for new, old in pairs]

    def _at(self, u: Array, leaves: list[Array]) -> tuple[Array, Array, Array]:
        """The reaction, its Jacobian and the constants."""

        def both(u: Array) -> tuple[Array, PyTree]:
            source, constants = self._traced(u, *leaves)
            return source, (source, constants)

        jacobian, (source, constants) = jax.jacfwd(both, has_aux=True)(u)
        return source, jacobian, constants

    @property
    def traced_part(self) -> tuple[Callable[..., PyTree], PyTree]:
        example = np.zeros((_BATCH, self._m)), self._leaves(np, self.params)
        return jax.vmap(self._at, (0, None), (0, 0, None)), example

    @functools.cached_property
    def _compiled(self) -> Callable[..., PyTree]:
        function, example = self.traced_part
        with eagerly():
            return jax.jit(function).lower(*example).compile()

    def asking(self, function: Callable[..., PyTree]) -> "Reaction":
        other = copy.copy(self)
        other._compiled = function
        return other

    def _given_at(self, p: Params) -> HostArray:
        return np.asarray(self._compiled(np.zeros((_BATCH, self._m)), self._leaves(np, p))[2])

    def states(self, xp: ModuleType, p: Params) -> HostArray:
        given = self._given_at(p) if xp is np else self._traced(np.zeros(self._m), *self._leaves(xp, p))[1]
        return xp.asarray(given)[1:]

    def held_constants(self, xp: ModuleType, p: Params) -> HostArray:
        return xp.asarray([p["speed"] if self._fixed else 0.0, 0.0])

    def residual(self, x: Array, jet: Array, constants: Array, p: Params) -> Array:
        jets, speed, leaves = self.jets, constants[SPEED], self._leaves(jnp, p)
        source, given = jax.vmap(lambda u: self._traced(u, *leaves))(jet[:, jets.values])
        diffusion = given[:, 0] * (np.array(jets.orders) == 2)[None, :] * jet[:, jets.tops]
        return diffusion + speed * jet[:, jets.values + 1] + source

    def sample(self, x: HostArray, jet: HostArray, constants: HostArray, p: Params) -> Sample:
        speed = constants[SPEED]
        jets, m, own, leaves = self.jets, self._m, np.arange(self._m), self._leaves(np, p)
        batches = np.resize(jet[:, jets.values], (-(-len(jet) // _BATCH), _BATCH, m))
        sources, jacobians, given = zip(*(self._compiled(batch, leaves) for batch in batches))
        slopes = np.zeros((len(jet), 2, m, len(jets.keys)))
        slopes[:, 0, own, jets.tops] = np.asarray(given[0])[0]
        slopes[:, 0, own, jets.values + 1] = speed
        values = np.concatenate(sources)[: len(jet)] + jet @ slopes[0, 0].T
        slopes[:, 0][..., jets.values] = np.concatenate(jacobians)[: len(jet)]
        slopes[:, 1, own, jets.values] = -1
        return Sample(values, slopes)

    @property
    def fields(self) -> tuple[tuple[float, ...], ...]:
        return tuple(map(tuple, np.eye(self._m, len(self.jets.lower)).tolist()))

    def matrix(self, x: Array, shown: Array, constants: Array, lam: Array, p: Params) -> Rows:
        speed = constants[SPEED]
        m, n, (_, jacobian, given) = self._m, len(self.jets.lower), self._at(shown, self._leaves(jnp, p))
        a: Rows = [[0] * n for _ in range(n)]
        rows = {int(i): m + place for place, i in enumerate(self._mobile)}
        for i in range(m):
            row, leading = (rows[i], given[0, i]) if i in rows else (i, speed)
            a[row][:m] = [-jacobian[i, j] / leading for j in range(m)]
            a[row][i] += lam / leading
            if i in rows:
                a[row][i] += p["wavenumber"] ** 2
                a[i][row], a[row][row] = 1, -speed / leading
        return a

    def admitted(self, p: Params) -> Params:
        def kind(leaf: PyTree) -> tuple[tuple[int, ...], str]:
            return np.shape(leaf), np.dtype(getattr(leaf, "dtype", type(leaf))).kind

        for name, old in self.params.items():
            pairs = list(zip(jax.tree.leaves(old), jax.tree.leaves(p[name])))
            alike = all(kind(a) == kind(b) and (type(a) is not int or (type(b) is int and a == b)) for a, b in pairs)
            if not alike or len({jax.tree.structure(old), jax.tree.structure(p[name])}) > 1:
                raise ProblemError(
                    f"The wave cannot follow {name!r} to another shape, count or kind of number. Call travelling_wave "
                    "again with it."
                )
        return {}

    def require_diffusivities(self, p: Params) -> None:
        d = self._given_at(p)[0]
        if not (np.isfinite(d) & (d >= 0)).all():
            raise ProblemError(f"The diffusivities must be finite and not negative, but are {d}.")
        if not np.array_equal(np.flatnonzero(d), self._mobile):
            raise ProblemError(
                f"The diffusivities {d} are not 0 in the same places as when the problem was stated, which changes "
                "its order. Call travelling_wave again with these parameters."
            )

    def require(self, bvp: Bvp) -> None:
        self.require_diffusivities(bvp.p)
        if self._fixed:
            self._require_invasion(float(bvp.p["speed"]), bvp)

    def _require_invasion(self, speed: float, bvp: Bvp) -> None:
        """A speed can be chosen if the state invaded has one more decaying mode than it would if it were stable."""
        jets, still, spare = self.jets, self._m - len(self._mobile), 0
        if speed or not still:
            ones = np.ones(self._m)
            units = jets.units(ones, balancing_length(jets, bvp.at_rest(bvp.states, speed), ones))
            spare = tails.decaying(tails.far_fields(bvp, speed, units)[int(speed >= 0)]) - len(self._mobile)
        if spare != 1:
            reason = (
                f"The state invaded at speed {speed:g} is unstable in {spare} directions, so no speed fixes a front."
                if spare > 1
                else f"At speed {speed:g} the wave does not invade an unstable state, so its speed cannot be chosen."
            )
            raise ProblemError(f"{reason} Check the sign of `speed`, or leave out `fixed_speed` to have it computed.")
