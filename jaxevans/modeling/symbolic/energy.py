"""The matrix C of an energy ∫ |C Y|² dx, from linear expressions in the unknowns."""

from dataclasses import dataclass

import jax.numpy as jnp
import sympy as sp

from jaxevans.arrays import Array, Params
from jaxevans.errors import ProblemError
from jaxevans.modeling.arguments import Relations
from jaxevans.modeling.symbolic.formula import LAM, Formula, bind, gated, traced
from jaxevans.modeling.symbolic.linear import Linear, Reduction, table
from jaxevans.modeling.symbolic.reading import Vocabulary, residuals, sentence


@dataclass(frozen=True)
class Energy:
    """`energy(x, p)` in the user's x, with one formula for each of the pieces between the `breaks`."""

    formulas: tuple[Formula, ...]
    breaks: tuple[sp.Expr, ...]

    def __call__(self, x: Array, p: Params) -> Array:
        index = sum(jnp.asarray(x >= jnp.real(traced(at, bind(p))), int) for at in self.breaks)
        pieces = [formula.evaluate(jnp, gated(index == i, bind(p, x))) for i, formula in enumerate(self.formulas)]
        return jnp.array(pieces, complex)[index]


@dataclass(frozen=True)
class Source:
    """The equations as they were read, in a form that pickles, so that more can be said about their unknowns."""

    unknowns: tuple[str, ...]
    domain: tuple[str, sp.Expr, sp.Expr]
    eigenvalue: str
    params: Params
    breaks: tuple[sp.Expr, ...]
    equations: tuple[list[Linear], ...]  # on each piece

    def energy(self, given: Relations | None) -> Energy:
        """The energy of these expressions, or if they are None, of the unknowns that λ multiplies."""
        words = Vocabulary(list(map(sp.Function, self.unknowns)), self.domain, self.eigenvalue, self.params)
        terms = {label: words.homogeneous(words.read(e, label), label) for label, e in residuals(given, "energy term")}
        if given is None:
            forms = [form for piece in self.equations for form in piece]
            multiplied = sorted({j for form in forms for (j, _), value in form.items() if value.has(LAM)})
            terms = {f"the unknown {self.unknowns[j]}": {(j, 0): sp.S.One} for j in multiplied}
        if not terms:
            raise ProblemError("There is nothing to measure. Give `energy` as a list of expressions in the unknowns.")
        formulas = []
        for equations in self.equations:
            reduction = Reduction(equations, self.unknowns, [""] * len(equations))
            rows = {label: reduction.reduce(form) for label, form in terms.items()}
            for label, row in rows.items():
                if any(value.has(LAM) for value in row.values()):
                    raise ProblemError(
                        f"{sentence(label)} depends on {self.eigenvalue} once it is written in "
                        f"Y = ({', '.join(map(reduction.name, reduction.components))}). Give `energy` in those."
                    )
            formulas.append(Formula(table(list(rows.values()), reduction.components)))
        return Energy(tuple(formulas), self.breaks)
