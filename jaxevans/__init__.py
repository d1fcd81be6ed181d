"""Differentiable Evans functions in JAX: the stability of waves, fronts and boundary layers."""

from jaxevans.errors import AccuracyWarning, ConvergenceError, ProblemError
from jaxevans.modeling.fronts import travelling_wave, wave_profile
from jaxevans.problem import Decay, Interface, Problem, Wall

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Decay",
    "Interface",
    "Problem",
    "ProblemError",
    "Wall",
    "travelling_wave",
    "wave_profile",
]
