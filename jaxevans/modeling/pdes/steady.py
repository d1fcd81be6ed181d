"""`steady_state`, and its result as a function of x and as a coefficient of other problems."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import Array, ArrayLike, HostArray, ParamDict, Params
from jaxevans.compiling import jit
from jaxevans.display import Printable, Table
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import EPS
from jaxevans.modeling.arguments import Domain, PerField, Relations, SymbolValues, Unknowns, require_sympy
from jaxevans.modeling.waves.profile import on_domain, summary
from jaxevans.problem import coefficients
from jaxevans.problem.parameters import as_parameter, brief
from jaxevans.profiles import mesh
from jaxevans.profiles.equations import Key
from jaxevans.profiles.newton import LEAST_ERROR
from jaxevans.profiles.parametric import SolutionMap
from jaxevans.profiles.start import require_elements
from jaxevans.tracing import eagerly, is_traced, known, require_x64


@dataclasses.dataclass(frozen=True)
class _Layout:
    """All that compiled code needs to know of a state."""

    keys: tuple[Key, ...]  # the derivatives of the real unknowns that are stored
    parts: tuple[tuple[int, ...], ...]  # for each of the user's unknowns, its real part and any imaginary one
    finite: tuple[bool, ...]
    far_degree: int


class _Source:
    """What all the states that come from one statement share. `text` tells its equations from any others."""

    def __init__(self, solutions: SolutionMap, layout: _Layout, names: tuple[str, ...], text: str) -> None:
        self.solutions, self.layout, self.names, self.text = solutions, layout, names, text

    def arrays(self, params: Params) -> tuple[Array, Array]:
        """The edges and the coefficients, each with the less accurate version behind."""
        fine, rough = self.solutions(params)
        xp = jnp if is_traced(fine) else np
        return xp.stack([fine.edges, rough.edges]), xp.stack([fine.coefficients, rough.coefficients])


@dataclasses.dataclass(frozen=True, eq=False)
class _Following:
    """Makes a problem's entry for a state. `names` has, for each parameter that follows, the problem's name for it."""

    source: _Source
    params: Params
    names: dict[str, str]

    def __call__(self, p: Params) -> tuple[Array, Array]:
        return self.source.arrays({**self.params, **{own: p[name] for own, name in self.names.items()}})


@functools.partial(jit, static_argnums=(0, 1))
def _evaluate(layout: _Layout, order: int, edges: Array, table: Array, version: Array, x: Array) -> Array:
    edges, table = edges[version], table[version]
    highest = dict(sorted(layout.keys))

    def stored(unknowns: list[int], x: Array) -> Array:
        columns = np.array([layout.keys.index((j, min(order, highest[j]))) for j in unknowns])
        return mesh.evaluate(edges, table[..., columns], x, far_degree=layout.far_degree)

    def slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    columns: dict[int, Array] = {}
    for beyond in {max(order - k, 0) for k in highest.values()}:
        # Past the highest derivative in the equations, it is that of the polynomials, which end at a finite end.
        unknowns = [j for j, k in highest.items() if max(order - k, 0) == beyond]
        function: Callable[[Array], Array] = functools.partial(stored, unknowns)
        inside = x
        for _ in range(beyond):
            function = slope(function)
        if beyond and layout.finite[0]:
            inside = x + jax.lax.stop_gradient(
                jnp.maximum(edges[0] + 4 * EPS * (abs(edges[0]) + edges[1] - edges[0]) - x, 0)
            )
        columns |= dict(zip(unknowns, jnp.moveaxis(function(inside), -1, 0)))
    fields = [columns[own[0]] + 1j * columns[own[1]] if own[1:] else columns[own[0]] for own in layout.parts]
    return jnp.stack(fields, axis=-1) * on_domain(edges, x, layout.finite)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["_edges", "_coefficients", "_params"],
    meta_fields=["_source", "_follows"],
)
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SteadyState(Printable):
    """What `steady_state` returns: a function of x, and a pytree. Its values have the shape `x.shape + (unknowns,)`."""

    _edges: Array  # (2, elements + 1): of the solution, and of a less accurate one
    _coefficients: Array
    _params: ParamDict
    _source: _Source
    _follows: bool = True  # whether it takes the parameters of a problem that calls it

    def __call__(self, x: ArrayLike) -> Array:
        return self.derivative(x, 0)

    def derivative(self, x: ArrayLike, order: int = 1) -> Array:
        """The unknowns' derivatives of this order. For a SymPy x they are a column of expressions, for `from_sympy`."""
        if not isinstance(order, int | np.integer) or not 0 <= order < mesh.DEGREE:
            raise ProblemError(f"`order` must be a whole number from 0 to {mesh.DEGREE - 1}, not {order!r}.")
        if getattr(x, "free_symbols", None):
            from jaxevans.modeling.pdes.coefficient import as_expressions

            return as_expressions(self, x, int(order))
        x = jnp.asarray(float(x) if hasattr(x, "free_symbols") else x)  # type: ignore[arg-type]
        if jnp.iscomplexobj(x):
            raise TypeError("A steady state has values only at real x.")
        state = self._in_problem({})
        arrays = state._edges, state._coefficients, coefficients.roughness()
        values = _evaluate(self._source.layout, int(order), *arrays, x.astype(float))
        if not is_traced(values) and (outside := np.isnan(values).any(axis=-1) & ~np.isnan(x)).any():
            a, b = self.interval
            raise ProblemError(
                f"The steady state is defined on [{a:g}, {b:g}], and not at {np.asarray(x)[outside][0]:g}."
            )
        return values

    @property
    def params(self) -> ParamDict:
        """A copy of the parameters."""
        return dict(self._params)

    @property
    def interval(self) -> tuple[float, float]:
        """The domain `(a, b)`."""
        (left, right), edges = self._source.layout.finite, self._edges[0]
        return edges[0] if left else -np.inf, edges[-1] if right else np.inf  # type: ignore[return-value]

    @property
    def mesh(self) -> HostArray:
        """The points between which the state is a polynomial."""
        return np.unique(self._edges[0])

    @property
    def error(self) -> Array:
        """An estimate of the greatest error of any unknown: the distance from a solution of lower degree."""
        x = mesh.gauss_points(jax.lax.stop_gradient(self._edges[0]), 5)  # type: ignore[arg-type]
        fine, rough = (_evaluate(self._source.layout, 0, self._edges, self._coefficients, i, x) for i in (0, 1))
        return jax.lax.stop_gradient(abs(fine - rough).max() + LEAST_ERROR * abs(fine).max())

    def with_params(self, **changes: ArrayLike) -> "SteadyState":
        """The state at other values of the parameters, which may be traced. It is followed from where it was stated.

        Raises:
            ConvergenceError: if it is lost on the way, as at a fold. Under `jit` and `vmap` it is NaN instead.
        """
        for name in changes.keys() - self._params.keys():
            raise ProblemError(f"Unknown parameter {name!r}: this steady state has {list(self._params)}.")
        return self._in_problem(changes) if coefficients.present_params() is not None else self._at(changes)

    def _at(self, changes: Params) -> "SteadyState":
        params = self._params | {name: as_parameter(name, value) for name, value in changes.items()}
        return SteadyState(*self._source.arrays(params), params, self._source, self._follows)

    def _in_problem(self, changes: Params) -> "SteadyState":
        """The state with these changes, at the parameters of any problem whose function is being traced."""
        p = coefficients.present_params()
        if p is None or not self._follows or is_traced(self):
            return self._at(changes) if changes else self
        changes = {**{name: p[name] for name in self._params if name in p}, **changes}
        names = {own: name for own, value in changes.items() for name in p if value is p[name]}
        state = dataclasses.replace(self, _follows=False)
        if len(names) < len(changes):  # a formula in the parameters is solved for wherever the function is called
            return state._at(changes)
        if not names:
            return state
        digest = hashlib.sha256(repr((self._source.text, self._params, names)).encode())
        digest.update(np.asarray(self._coefficients).tobytes())
        arrays = coefficients.entry(f"_state_{digest.hexdigest()[:12]}", _Following(self._source, self._params, names))
        edges, table = arrays or (self._edges, self._coefficients)
        return SteadyState(edges, table, self._params | changes, self._source, False)

    def _table(self) -> Table:
        u = np.asarray(self(np.linspace(self.mesh[:-1], self.mesh[1:], 33, axis=1).ravel()))
        layout, names = self._source.layout, []
        for name, own in zip(self._source.names, layout.parts):
            names += [f"Re {name}", f"Im {name}"] if own[1:] else [name]
        u = np.stack(
            [part for j, own in enumerate(layout.parts) for part in (u[:, j].real, u[:, j].imag)[: len(own)]], 1
        )
        header, rows = summary(u, u[[0, -1]], names)
        notes = [", ".join(f"{name} = {brief(value)}" for name, value in self._params.items())] * bool(self._params)
        if layout.far_degree:
            notes.append(f"The values are those up to the cut-off, on [{self.mesh[0]:.4g}, {self.mesh[-1]:.4g}].")
        a, b = self.interval
        return Table(f"Steady state on [{a:g}, {b:g}], with an error of {self.error:.0e}", header, rows, notes)


def solutions_of(state: SteadyState) -> SolutionMap:
    return state._source.solutions


def restarted(state: SteadyState, solutions: SolutionMap) -> SteadyState:
    """The state at which `solutions` starts, which is another of the same family."""
    source = _Source(solutions, state._source.layout, state._source.names, state._source.text)
    return SteadyState(*source.arrays(solutions.params), dict(solutions.params), source)


def steady_state(
    equations: Relations,
    unknowns: Unknowns,
    domain: Domain,
    conditions: Relations,
    params: SymbolValues | None = None,
    *,
    guess: PerField = 0,
    elements: int = 24,
) -> SteadyState:
    """The solution of a nonlinear boundary-value problem, such as a base flow.

    Call the result at x of any shape for the unknowns, as `x.shape + (unknowns,)`. It has `.derivative(x, order)`,
    `.error`, `.params` and `.with_params(...)`, which has derivatives of any order, also under `jit` and `vmap`.

    It can be called inside the functions of a `Problem`, or with a SymPy x in the equations of `from_sympy`. There
    each of its parameters takes the value of the problem's parameter of the same name, if there is one, and its error
    becomes part of each eigenvalue's. To tie it to another name, write `state.with_params(beta=p["hartree"])(x)`.

    Args:
        equations: a SymPy `Eq` or an expression that equals zero, or a list of them, one for each unknown.
        unknowns: `[f(x), ...]`.
        domain: `(x, a, b)`. Either end may be infinite, or a formula in the parameters. At a singular end, such as an
            axis, the solution is smooth, and needs no condition.
        conditions: `Eq`s or expressions in values at the ends, such as `f(0)` and `f(x).diff(x).subs(x, oo) - 1`. They
            may be nonlinear, and may couple finite ends. At an infinite end that has none, the solution nears the
            constant state that the guess does, or else 0.
        params: a value for each other symbol, keyed by the symbol or its name.
        guess: the rough shape: a formula in x for each unknown, a function of a scalar x, or a table `(x, values)`.
        elements: the first size of the adaptive mesh, which grows if it must, up to 2048.

    Raises:
        ProblemError: if there are too few conditions or too many.
        ConvergenceError: if no solution is found from the guess.

    Example:
        >>> x, beta = sympy.symbols("x beta")
        >>> f = sympy.Function("f")(x)
        >>> equation = f.diff(x, 3) + f * f.diff(x, 2) + beta * (1 - f.diff(x) ** 2)
        >>> conditions = [f.subs(x, 0), f.diff(x).subs(x, 0), f.diff(x).subs(x, sympy.oo) - 1]
        >>> flow = je.steady_state(equation, [f], (x, 0, sympy.oo), conditions, {beta: 0}, guess=x - sympy.tanh(x))
        >>> flow.derivative(0.0, 2)                     # 0.46959998836
    """
    require_x64()
    require_sympy("steady_state")
    from jaxevans.modeling.pdes.assembly import on_a_domain
    from jaxevans.modeling.pdes.reading import Pde

    require_elements(elements)
    if isinstance(params, Mapping) and is_traced(list(params.values())):
        raise ProblemError(
            "The first state cannot be found from traced values. Call steady_state outside the transformation, and "
            "call state.with_params(...) inside it."
        )
    with eagerly(), np.errstate(all="ignore"):
        pde = Pde(equations, unknowns, params, domain, evolves=False)
        solution = on_a_domain(pde, conditions, (None, None), ("guess", guess), None, elements)[0]
        stated = solution.bvp.equations
        parts = tuple(tuple(range(a, b)) for a, b in zip(pde.starts, pde.starts[1:]))
        layout = _Layout(stated.shown, parts, tuple((~stated.infinite).tolist()), int(stated.degrees.max()))
        text = repr((pde.equations, conditions, domain))
        source = _Source(SolutionMap(solution), layout, tuple(field.name for field in pde.fields), text)
        return SteadyState(*source.arrays(solution.bvp.p), dict(known(solution.bvp.p)), source)
