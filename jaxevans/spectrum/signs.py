"""Sorting eigenvalues by the sign of their growth, and what a search of the unstable side has shown."""

import dataclasses

import numpy as np

from jaxevans.display import format_complex
from jaxevans.planning.choice import tolerance_for
from jaxevans.problem import System
from jaxevans.spectrum.growth import Growth
from jaxevans.spectrum.search import Spectrum
from jaxevans.spectrum.subsets import selected

# The greatest error of a neutral eigenvalue, relative to the problem's size of λ. An error e in D moves a simple root
# by e and a double one by √e. Higher multiplicities get no more than that, or a wide cluster would pass for neutral.
_NEUTRAL_ERROR = 1e-4


@dataclasses.dataclass(frozen=True)
class Findings:
    """`doubt` says why something that is not in `unstable` may grow, and is empty if nothing can."""

    unstable: Spectrum
    neutral: Spectrum
    doubt: str = ""
    notes: tuple[str, ...] = ()
    # This is the essential growth, if the search itself has found it, as over the phases of a periodic problem.
    essential: float | None = None

    def adding(self, note: str = "", doubt: str = "") -> "Findings":
        return dataclasses.replace(self, notes=(*self.notes, note), doubt=f"{self.doubt} {doubt}".strip())


def by_sign(system: System, spectrum: Spectrum, growth: Growth) -> Findings:
    """An eigenvalue whose growth is within its error of 0 is neutral if that error is small, and else in doubt."""
    lams, true = spectrum.values, ~spectrum.resonances
    values, weights = growth.linearized(lams)
    grows, decays = values > abs(weights) * spectrum.errors, values < -abs(weights) * spectrum.errors
    unsigned = true & ~grows & ~decays
    wide = np.zeros(len(lams), bool)
    if unsigned.any():
        size = tolerance_for(system, _NEUTRAL_ERROR, spectrum.region.boundary(5)).size(lams)
        wide = unsigned & ~(spectrum.errors <= size * _NEUTRAL_ERROR ** (1 / np.minimum(spectrum.multiplicities, 2)))
        wide |= unsigned & np.isnan(values)
    doubt = ""
    if wide.any():
        first, count = int(np.argmax(wide)), int(spectrum.multiplicities[wide].sum())
        doubt = (
            f"The sign of the growth could not be told for {count} eigenvalue{'s' * (count > 1)}, as at "
            f"λ = {format_complex(lams[first])} with an error of {spectrum.errors[first]:.1e}."
        )
    return Findings(selected(spectrum, true & grows, notes=()), selected(spectrum, unsigned & ~wide, notes=()), doubt)
