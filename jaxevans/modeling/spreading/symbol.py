"""The linearization of a PDE at a uniform state, as a matrix of polynomials in σ and ν, and its marginal root."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from jaxevans.arrays import AnyArray, Array, HostArray, Params
from jaxevans.errors import ProblemError
from jaxevans.linalg.floats import EPS
from jaxevans.modeling.arguments import PerField
from jaxevans.modeling.pdes.given import uniform_state
from jaxevans.modeling.pdes.reading import ACROSS, ALONG, TIME, Pde, bound, jets_in, partial, split
from jaxevans.modeling.spreading.marginal import DoubleRoot, marginal_root
from jaxevans.modeling.symbolic.formula import Formula


class Block(NamedTuple):
    """Equations and unknowns that all drive each other."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]

    def of(self, terms: AnyArray) -> AnyArray:
        return terms[:, :, np.array(self.rows)[:, None], np.array(self.columns)]

    def matrix(self, terms: AnyArray, sigma: complex | Array, nu: complex | Array) -> AnyArray:
        own = self.of(terms)
        return sum((own[a, b] * sigma**a * nu**b for a, b in np.ndindex(own.shape[:2])), np.zeros(own.shape[2:]))


class Formulas(NamedTuple):
    """The formulas of the state, and of the equations with their slopes. Equal ones share compiled code."""

    state: Formula
    equations: Formula
    places: tuple[tuple[int, int, int, int], ...]  # of the slopes among the terms
    jets: tuple[tuple[str, int | None], ...]  # each symbol, with its unknown unless it is a derivative

    def at(self, xp: ModuleType, p: Params, shift: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The state with `shift` added, what the equations leave there, and the terms."""
        values, places = bound(xp, dict(p)), np.array(self.places).T
        state = xp.real(xp.array(self.state.evaluate(xp, values)[0])) + shift
        values |= {name: np.float64(0) if j is None else state[j] for name, j in self.jets}
        residuals, slopes = (xp.real(xp.array(row)) + 0.0 for row in self.equations.evaluate(xp, values))
        shape = *(places[:2].max(axis=1) + 1), len(state), len(state)
        index = np.full(shape, len(slopes))
        index[tuple(places)] = np.arange(len(slopes))
        return state, residuals, xp.append(slopes, 0.0)[index]


class Linearization:
    """`terms[a, b]` is the matrix that multiplies σᵃνᵇ. Waves do not vary across the front."""

    def __init__(self, pde: Pde, given: PerField) -> None:
        state, self.pde = uniform_state(pde, given, "state"), pde
        values = Formula((tuple(state),)).evaluate(np, bound(np, pde.words.values))[0]
        pde.resolve([bool(np.imag(entry)) for entry in values])
        parts = tuple(part for u, both in zip(state, pde.complex) for part in split(u)[: 1 + both])
        jets = [(row, symbol, *key) for row, expr in enumerate(pde.equations) for symbol, key in jets_in(expr).items()]
        slopes = {
            (orders[TIME], orders[ALONG], row, column): partial(pde.equations[row], symbol)
            for row, symbol, column, orders in jets
            if not orders[ACROSS]
        }
        self.formulas = Formulas(
            Formula((parts,)),
            Formula((tuple(pde.equations), tuple(slopes.values()))),
            tuple(slopes),
            tuple((symbol.name, None if any(orders) else column) for _, symbol, column, orders in jets),
        )
        found = self.formulas.at(np, pde.words.values, np.zeros(len(parts)))
        self.state, residuals, self.terms = (np.asarray(part) for part in found)
        if not np.isfinite(self.terms).all():
            raise ProblemError("The equations have no finite derivative at this state, so they cannot be linearized.")
        # Roots are taken of a number just above 0, which leaves a residual far below rounding where the state is 0.
        if not (
            abs(residuals) <= EPS**0.5 * (abs(self.terms[0, 0]) @ abs(self.state)) + EPS * abs(self.terms).max()
        ).all():
            raise ProblemError(
                f"The state {self.state} is no equilibrium: the equations leave {residuals}. Give it to full "
                "precision, or as formulas in the parameters."
            )

    def blocks(self) -> tuple[list[Block], HostArray]:
        """The smallest blocks, and whether the i-th drives the j-th."""
        graphs, pattern = scipy.sparse.csgraph, np.asarray(self.terms.any(axis=(0, 1)))
        rows = graphs.maximum_bipartite_matching(scipy.sparse.csr_array(pattern), perm_type="row")
        if (rows < 0).any():
            raise ProblemError(f"At this state the equations do not determine all of {', '.join(self.pde.names)}.")
        count, labels = graphs.connected_components(pattern[rows], connection="strong")
        members = [np.flatnonzero(labels == label) for label in range(count)]
        reached, first = (
            np.isfinite(graphs.shortest_path(scipy.sparse.csr_array(pattern[rows].T))),
            [own[0] for own in members],
        )
        return [Block(tuple(rows[own].tolist()), tuple(own.tolist())) for own in members], reached[np.ix_(first, first)]

    def determinant(self, block: Block) -> HostArray:
        """A block's determinant with each factor once. It is taken in exact arithmetic, so terms cancel exactly."""
        ring, terms = sp.QQ[sp.symbols("sigma nu")], block.of(self.terms)
        entries = [
            [
                ring.ring({key: sp.QQ(*float(a).as_integer_ratio()) for key, a in np.ndenumerate(entry) if a})
                for entry in row
            ]
            for row in terms.transpose(2, 3, 0, 1)
        ]
        exact = DomainMatrix(entries, terms.shape[2:], ring).det()
        if not exact:
            raise ProblemError("At this state one equation follows from the others. Give independent equations.")
        powers, coefficients = zip(*exact.sqf_part().terms())
        f = np.zeros(np.max(powers, axis=0) + 1)
        f[tuple(np.transpose(powers))] = [float(a) for a in coefficients]
        return f


def _units(polynomials: list[HostArray]) -> HostArray:
    """The units of σ and ν in which the coefficients of each polynomial are most nearly of one size."""
    powers = [np.argwhere(f) for f in polynomials]
    logs = [np.log(abs(f[f != 0])) for f in polynomials]
    return np.exp(-np.linalg.lstsq(np.concatenate([a - a.mean(axis=0) for a in powers]), np.concatenate(logs))[0])


class Marginal(NamedTuple):
    """The marginal double root in the user's units, with the blocks of its two roots and their paths."""

    root: DoubleRoot
    blocks: tuple[Block, ...]
    branches: tuple[HostArray, ...]


def marginal(linear: Linearization) -> Marginal:
    blocks, drives = linear.blocks()
    polynomials = [linear.determinant(block) for block in blocks]
    time, space = _units(polynomials)
    scaled = [f * np.outer(time ** np.arange(len(f)), space ** np.arange(f.shape[1])) for f in polynomials]
    root, paths = marginal_root([f / abs(f).max() for f in scaled], drives, time / space)
    speed, sigma, nu = root.speed * time / space, root.sigma * time, root.nu * space
    block = blocks[root.blocks[0]]
    # Of a conjugate pair, a complex field may hold only one. Otherwise the positive frequency is taken.
    mode = np.zeros(len(linear.state), complex)
    mode[list(block.columns)] = np.linalg.svd(block.matrix(linear.terms, sigma, nu))[2][-1].conj()
    first = np.array(linear.pde.starts[:-1])[linear.pde.complex]
    handedness, frequency = np.sum(mode[first] * mode[first + 1].conj()).imag, (sigma + speed * nu).imag
    if (handedness if abs(handedness) > EPS**0.5 else frequency + EPS**0.5 * abs(sigma)) < 0:
        sigma, nu, paths = sigma.conjugate(), nu.conjugate(), (paths[0].conj(), paths[1].conj())
    found = DoubleRoot(speed, sigma, nu, root.error * time / space, root.blocks)
    return Marginal(found, tuple(blocks[i] for i in dict.fromkeys(root.blocks)), tuple(space * path for path in paths))


def _solution(
    formulas: Formulas,
    blocks: tuple[Block, ...],
    p: Params,
    start: Array,
    nulls: list[Array],
    rest: Array,
    inverse: Array,
) -> Array:
    """(c, Re σ, Im σ, Re ν, Im ν, the state's shift), which is `start`, with its implicit derivatives."""

    def singular(terms: AnyArray, which: int, sigma: Array, nu: Array) -> Array:
        """A smooth function that vanishes with a block's determinant, from the matrix bordered by its null vectors."""
        matrix, (column, row) = blocks[which].matrix(terms, sigma, nu), nulls[which]
        bordered = jnp.block([[matrix, column[:, None]], [row[None], np.zeros((1, 1))]])
        return jnp.linalg.solve(bordered, np.eye(len(bordered))[-1])[-1]

    def equations(unknowns: Array) -> Array:
        speed, (sigma, nu), shift = unknowns[0], unknowns[1:5:2] + 1j * unknowns[2:5:2], unknowns[5:]
        _, residuals, terms = formulas.at(jnp, p, shift)
        along = (-speed + 0j, jnp.ones_like(nu))  # at a fixed λ = σ + cν
        first, slope = jax.jvp(functools.partial(singular, terms, 0), (sigma, nu), along)
        pair = jnp.stack([first, slope if len(blocks) == 1 else singular(terms, 1, sigma, nu)])
        # What a conservation law leaves free of the state stays as it was given.
        state = inverse @ (residuals - rest @ shift) + shift
        return jnp.concatenate([(sigma + speed * nu).real[None], pair.real, pair.imag, state])

    return jax.lax.custom_root(
        equations, start, lambda _, start: start, lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(b), b)
    )


@functools.lru_cache(maxsize=16)  # as a static argument, each PDE that was ever stated would keep its code
def _compiled(formulas: Formulas, blocks: tuple[Block, ...]) -> Callable[..., Array]:
    return jax.jit(functools.partial(_solution, formulas, blocks))


def with_derivatives(linear: Linearization, found: Marginal, p: Params) -> tuple[Array, Array, Array]:
    """The speed, σ and ν as functions of the traced parameters. A state that was given as numbers follows them too."""
    (speed, sigma, nu, *_), rest = found.root, linear.terms[0, 0]
    factors = [np.linalg.svd(block.matrix(linear.terms, sigma, nu)) for block in found.blocks]
    nulls = [np.array([left[:, -1], right[-1]]) for left, _, right in factors]
    start = np.r_[speed, sigma.real, sigma.imag, nu.real, nu.imag, np.zeros(len(rest))]
    solution = _compiled(linear.formulas, found.blocks)(p, start, nulls, rest, np.linalg.pinv(rest))
    return solution[0], solution[1] + 1j * solution[2], solution[3] + 1j * solution[4]
