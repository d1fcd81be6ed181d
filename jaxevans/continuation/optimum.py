"""Critical points and modes of greatest growth."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxevans.arrays import PyTree
from jaxevans.continuation.approach import descend, neutral_node
from jaxevans.continuation.arguments import Names, box, one_guess, parameter_names
from jaxevans.continuation.ascent import ascend
from jaxevans.continuation.corrector import Corrector, Node
from jaxevans.continuation.family import Family, Lost
from jaxevans.continuation.mode import first_node, warn_of_accuracy
from jaxevans.continuation.path import walk
from jaxevans.continuation.rate import GrowthRate
from jaxevans.continuation.scaling import set_scale
from jaxevans.continuation.sensitivity import optimum_slopes, with_slopes
from jaxevans.continuation.trust_region import Model, curvature, minimized
from jaxevans.display import Printable, Table, format_complex, progress_bar
from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.problem import Problem
from jaxevans.problem.parameters import brief
from jaxevans.problem.statement import known_system, require_problem
from jaxevans.roots.arclength import StepFailed
from jaxevans.roots.tolerance import DEFAULT_TOL
from jaxevans.shooting.methods import Method, as_method
from jaxevans.spectrum.growth import GrowthRule
from jaxevans.spectrum.values import checked_tol
from jaxevans.tracing import is_traced, known, untraced

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Optimum(Printable):
    """The result of `critical_point` and `most_unstable`.

    Attributes:
        params: all the parameters, ready for `problem.with_params(**params)`.
        eigenvalue: λ there.
        error: an estimate from above of the error of λ.
        growth: the growth there.
    """

    params: dict[str, PyTree]
    eigenvalue: complex
    error: float
    growth: float
    _title: str

    def _table(self) -> Table:
        rows = [[name, f"{v:.9g}" if isinstance(v, float) else brief(v)] for name, v in self.params.items()]
        note = f"λ = {format_complex(self.eigenvalue, self.error)}, with an error of {self.error:.1e}."
        return Table(self._title, ["parameter", "value"], rows, [note])


def _start(family: Family, guess: complex, growth: GrowthRate) -> Node:
    node = first_node(family, family.origin, one_guess(guess))
    try:
        set_scale(family, node, growth)
    except Lost as lost:
        raise ConvergenceError(f"Cannot start at {family.place(node.x)}: {lost}. Start a little way off.") from lost
    return node


def _at_known_values(problem: Problem, caller: str) -> Problem:
    """The problem without the derivatives that `grad` or `jvp` has attached to its parameters."""
    require_problem(problem)
    if (values := known(problem)) is None:
        raise ProblemError(
            f"`{caller}` runs in Python, so it can be differentiated but cannot be used under jit or vmap. "
            "Call it outside them, and use `refine` on its result inside."
        )
    values = jax.tree.map(lambda leaf: np.asarray(leaf)[()], values) if is_traced(problem) else problem
    known_system(values, caller)
    return values


def _result(problem: Problem, family: Family, node: Node, growth: GrowthRate, title: str, neutral: bool) -> Optimum:
    """The optimum, as a function of those parameters of `problem` that are traced."""
    warn_of_accuracy(family, node.lam, node.error, node.resonance)
    traced = {name: value for name, value in problem.params.items() if is_traced(value) and name not in family.names}
    if not traced:
        return Optimum(problem.params | family.params(node.x), node.lam, node.error, growth(node), title)

    def slopes() -> np.ndarray:
        wider = Family(family.problem, (*family.names, *traced), family.tol, family.method)
        n = len(node.x)
        if side := family.side:
            wider.side = lambda x, lam: side(x[:n], lam)
        x = np.append(node.x, wider.origin[n:])
        wider.mesh = node.mesh._replace(x=x)
        near = node._replace(x=x, slopes=0 * x, drifts=np.pad(node.drifts, (0, len(x) - n)))
        try:
            with untraced(), np.errstate(all="ignore"):
                found = Corrector(wider, near).node(x, node.lam)
                return optimum_slopes(wider, found, GrowthRate(wider, growth.rule), family.scale, neutral)
        except StepFailed as failure:
            raise ProblemError(f"The optimum has no derivative in {list(traced)} at these values.") from failure

    leaves = [
        leaf for leaf in jax.tree.leaves(list(traced.values())) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    ]
    values = np.append(node.x, [node.lam.real, node.lam.imag, growth(node)])
    moving = with_slopes(values, slopes, leaves, "critical_point" if neutral else "most_unstable")
    params = problem.params | family.coordinates.params(moving[:-3])
    return Optimum(params, moving[-3] + 1j * moving[-2], node.error, moving[-1], title)  # type: ignore[arg-type]


def critical_point(
    problem: Problem,
    guess: complex,
    *,
    minimize: Names,
    over: Names,
    growth: GrowthRule | None = None,
    tol: float = DEFAULT_TOL,
    method: Method | str | None = None,
    progress: bool | None = None,
) -> Optimum:
    """The least value of one parameter at which a mode is neutral, over the values of others.

    The mode is followed from the problem's parameters to a neutral point, and then down the neutral surface to a
    local minimum, where the growth and its exact derivatives in `over` are zero. The neutral mode may lie on the
    continuous spectrum, as in inviscid flow. It is then the limit of the mode from the side on which that starts.

    `.params` and `.eigenvalue` have first derivatives in the other parameters, by `jax.grad` or `jax.jacfwd`.

    Args:
        problem: the problem, at parameters near the critical ones.
        guess: a λ near the mode's eigenvalue there.
        minimize: the name of a real, scalar parameter.
        over: the name of a real parameter, or several, as for `most_unstable`. With `()`, the result is the threshold
            in `minimize` alone.
        growth, tol, method, progress: as for `neutral_curve`.

    Returns:
        An `Optimum`, with `.params` and `.eigenvalue`.

    Raises:
        ConvergenceError: if the guess is near no eigenvalue, or no neutral point or no minimum is found.

    Example:
        >>> flow = je.models.poiseuille()
        >>> je.critical_point(flow, 0.24, minimize="reynolds", over="alpha", growth=jnp.imag)    # 5772.22, 1.02055
    """
    given, problem = problem, _at_known_values(problem, "critical_point")
    least, others = parameter_names(problem, minimize, "minimize"), parameter_names(problem, over, "over", arrays=True)
    if len(least) != 1:
        raise ProblemError(f"`minimize` must name one parameter, not {minimize!r}. The others belong in `over`.")
    if least[0] in others:
        raise ProblemError(f"The parameter {least[0]!r} is repeated in `minimize` and `over`. Leave it out of `over`.")
    family = Family(problem, least + others, checked_tol(tol), as_method(method))
    rule, everywhere = GrowthRate(family, growth), box(None, ("",) * len(family.origin))

    def model(node: Node, scale: np.ndarray) -> tuple[Model, float]:
        normal = scale * rule.gradient(node)
        if not normal @ normal > 0:
            raise Lost("the growth does not change with the parameters")
        free, _, hessian = curvature(family, node, rule, scale, np.linalg.svd(normal[None])[2][1:].T)
        multiplier = normal[0] / (normal @ normal)
        noise = rule.weight(node) * node.resolution / np.linalg.norm(normal)
        return (free, free[0], -multiplier * hessian), float(noise)

    def moved(node: Node, x: np.ndarray) -> Node:
        node, why = descend(family, walk(family, node, x), rule, everywhere)
        if why is not None:
            raise why
        return node

    with untraced(), np.errstate(all="ignore"), progress_bar(progress, "Critical point", unit="steps") as bar:
        node = _start(family, guess, rule)
        node = neutral_node(family, node, rule, everywhere)
        if others:
            failure = f"Found no least {least[0]} at which the mode is neutral"
            node = minimized(family, node, model, moved, lambda node: node.x[0], failure, bar.update)
        if not abs(rule.gradient(node)[0]) * family.scale[0] > 100 * rule.error(node):
            raise ConvergenceError(
                f"The eigenvalue {format_complex(node.lam)} is neutral, but its growth does not change with "
                f"{least[0]}, so it sets no threshold. Start from another eigenvalue or value, or check `growth`."
            )
    title = f"The least neutral {least[0]}" if others else f"The threshold in {least[0]}"
    return _result(given, family, node, rule, title, neutral=True)


def most_unstable(
    problem: Problem,
    guess: complex,
    *,
    over: Names,
    optimizer: "Optimizer | None" = None,
    growth: GrowthRule | None = None,
    tol: float = DEFAULT_TOL,
    max_steps: int = 200,
    method: Method | str | None = None,
    progress: bool | None = None,
) -> Optimum:
    """The parameters at which one mode's growth has a local maximum.

    An optax optimizer climbs with the exact gradient, and Newton's method finishes, so that the accuracy does not
    depend on a learning rate. The mode is followed through every step. The result has first derivatives in the other
    parameters, as for `critical_point`.

    Args:
        problem: the problem, at the parameters to start from.
        guess: a λ near the mode's eigenvalue there.
        over: the name of a real parameter, or several. They may be arrays or pytrees, whose integers stay fixed.
        optimizer: any optax optimizer. It minimizes minus the growth, as a function of a dict of the parameters in
            `over`. The default is L-BFGS, with each parameter in units of its own size.
        max_steps: the most steps that the optimizer takes.
        growth, tol, method, progress: as for `neutral_curve`.

    Returns:
        An `Optimum`, with `.params`, `.eigenvalue` and `.growth`.

    Raises:
        ConvergenceError: if the guess is near no eigenvalue, or no maximum is found.

    Example:
        >>> je.most_unstable(je.models.ekman(), 0.002 - 0.117j, over=("epsilon", "gamma"))
    """
    given, problem = problem, _at_known_values(problem, "most_unstable")
    names = parameter_names(problem, over, "over", arrays=True)
    if not names:
        raise ProblemError("`over` must name at least one parameter.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ProblemError(f"`optimizer` must be an optax optimizer, such as optax.adam(0.01), not {optimizer!r}.")
    if not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ProblemError(f"`max_steps` must be an integer that is not negative, not {max_steps!r}.")
    family = Family(problem, names, checked_tol(tol), as_method(method))
    rule = GrowthRate(family, growth)

    def model(node: Node, scale: np.ndarray) -> tuple[Model, float]:
        free, gradient, hessian = curvature(family, node, rule, scale, np.eye(len(scale)))
        return (free, -gradient, -hessian), rule.error(node)

    def moved(node: Node, x: np.ndarray) -> Node:
        return walk(family, node, x)

    with untraced(), np.errstate(all="ignore"), progress_bar(progress, "Most unstable", unit="steps") as bar:
        node = _start(family, guess, rule)
        node = ascend(family, node, rule, optimizer, max_steps, bar.update)
        failure = "Found no maximum of the growth"
        node = minimized(family, node, model, moved, lambda node: -rule(node), failure, bar.update)
    return _result(given, family, node, rule, f"The greatest growth, {rule(node):.9g}", neutral=False)
