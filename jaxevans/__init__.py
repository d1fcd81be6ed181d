"""Differentiable Evans functions in JAX: the stability of waves, fronts and boundary layers."""

from jaxevans import models
from jaxevans.errors import AccuracyWarning, ConvergenceError, ProblemError
from jaxevans.linalg.elimination import qoge
from jaxevans.modeling.coupling import coupled, periodic
from jaxevans.modeling.fronts import travelling_wave, wave_profile
from jaxevans.modeling.symbolic import from_sympy
from jaxevans.modeling.tables import tabulated
from jaxevans.problem import Decay, Interface, Problem, Wall
from jaxevans.shooting import methods
from jaxevans.shooting.evans import choose_mesh, evans, log_evans
from jaxevans.shooting.methods import Method
from jaxevans.spectrum.refine import refine

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Decay",
    "Interface",
    "Method",
    "Problem",
    "ProblemError",
    "Wall",
    "choose_mesh",
    "coupled",
    "evans",
    "from_sympy",
    "log_evans",
    "methods",
    "models",
    "periodic",
    "qoge",
    "refine",
    "tabulated",
    "travelling_wave",
    "wave_profile",
]
