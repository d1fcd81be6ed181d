"""Methods: a representation of the subspace, paired with a stepper."""

import difflib
from dataclasses import dataclass

from jaxevans.errors import ProblemError
from jaxevans.shooting.collocation import Gauss
from jaxevans.shooting.representations import FixedChart, Orthonormal, Pivoted, Plucker, Representation, Swapping
from jaxevans.shooting.steppers import RK4, Magnus4, Magnus6, Stepper

__all__ = ["RK4", "FixedChart", "Gauss", "Magnus4", "Magnus6", "Orthonormal", "Pivoted", "Plucker", "Swapping"]


@dataclass(frozen=True)
class Method:
    """A representation and a stepper from `je.methods`, in any combination.

    `Method()` is what `steps=` uses by default.

    Example:
        >>> je.Method(je.methods.Swapping(threshold=3.0), je.methods.Magnus6())
    """

    representation: Representation = Pivoted()
    stepper: Stepper = Magnus6()

    def __post_init__(self) -> None:
        if not (isinstance(self.representation, Representation) and isinstance(self.stepper, Stepper)):
            raise ProblemError("Give a representation and then a stepper: Method(methods.Pivoted(), methods.RK4()).")


NAMED = {
    "ggem-lg": Method(Pivoted(), Magnus4()),
    "ggem-rk": Method(Pivoted(), RK4()),
    "riccati-rk": Method(FixedChart(), RK4()),
    "mobius-magnus": Method(FixedChart(), Magnus4()),
    "riccati-qoge": Method(Swapping(), Magnus4()),
    "co-rk": Method(Orthonormal(), RK4()),
    "compound": Method(Plucker(), Magnus4()),
}


def as_method(method: Method | str | None) -> Method | None:
    """None stands for the default, which is `Method()` with `steps=`, and otherwise long collocation steps."""
    if method is None or isinstance(method, Method):
        return method
    if isinstance(method, str) and method in NAMED:
        return NAMED[method]
    close = difflib.get_close_matches(str(method).lower(), NAMED, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ProblemError(f"Unknown method {method!r}. Use a je.Method or one of {list(NAMED)}.{hint}")
