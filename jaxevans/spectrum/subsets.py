"""Parts of a spectrum, for the questions that search more than they report."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxevans.problem import Problem
from jaxevans.roots.regions import Region
from jaxevans.spectrum.search import Spectrum

Column = np.ndarray | Sequence[complex]
_ARRAYS = "values", "multiplicities", "errors", "converged", "resonances", "on_boundary"


def selected(spectrum: Spectrum, chosen: np.ndarray, **changes: Any) -> Spectrum:
    """Some of a spectrum's eigenvalues."""
    return dataclasses.replace(spectrum, **{name: getattr(spectrum, name)[chosen] for name in _ARRAYS} | changes)


def extended(spectrum: Spectrum, values: Column, multiplicities: Column, errors: Column, converged: Column) -> Spectrum:
    """A spectrum with more eigenvalues, which are no resonances."""
    more = values, multiplicities, errors, converged, *np.zeros((2, len(values)), bool)
    arrays: dict[str, Any] = {name: np.append(getattr(spectrum, name), new) for name, new in zip(_ARRAYS, more)}
    return selected(dataclasses.replace(spectrum, **arrays), np.argsort(arrays["values"].real, kind="stable"))


def no_spectrum(problem: Problem, region: Region) -> Spectrum:
    values, counts, errors, flags = (np.zeros(0, kind) for kind in (complex, int, float, bool))
    return Spectrum(values, counts, errors, flags, flags, flags, 0.0, (), errors, region, problem)


def joined(spectrum: Spectrum, other: Spectrum) -> Spectrum:
    """The spectrum, with those eigenvalues of the other that it lacks. The other's resonances are left out."""
    apart = abs(other.values[:, None] - spectrum.values) > other.errors[:, None] + spectrum.errors
    new = selected(other, apart.all(axis=1) & ~other.resonances)
    return extended(spectrum, new.values, new.multiplicities, new.errors, new.converged)
