"""Differentiable Evans functions in JAX: the stability of waves, fronts and boundary layers."""

from jaxevans import models, plot
from jaxevans import storage as storage  # importing it lets old pickles find their classes
from jaxevans.continuation.branches.diagram import branch
from jaxevans.continuation.neutral import neutral_curve
from jaxevans.continuation.optimum import critical_point, most_unstable
from jaxevans.continuation.pinch.curve import pinch_curve
from jaxevans.continuation.pinch.point import pinch_point
from jaxevans.continuation.stability_map import stability_map
from jaxevans.continuation.track import track
from jaxevans.errors import AccuracyWarning, ConvergenceError, ProblemError
from jaxevans.linalg.elimination import qoge
from jaxevans.modeling.coupling import coupled, periodic
from jaxevans.modeling.fronts.statement import travelling_wave
from jaxevans.modeling.pdes.statement import from_pde
from jaxevans.modeling.pdes.steady import steady_state
from jaxevans.modeling.spreading.statement import spreading_speed
from jaxevans.modeling.strips.statement import strip
from jaxevans.modeling.symbolic.statement import from_sympy
from jaxevans.modeling.tables import tabulated
from jaxevans.modeling.waves.profile import wave_profile
from jaxevans.problem import Decay, Interface, Outgoing, Problem, Regular, Wall
from jaxevans.roots.regions import Circle, HalfDisk, Rectangle
from jaxevans.shooting import methods
from jaxevans.shooting.methods import Method
from jaxevans.spectrum.absolute.spectrum import absolute_spectrum
from jaxevans.spectrum.absolute.weights import weighted
from jaxevans.spectrum.eigenfunction import eigenfunction
from jaxevans.spectrum.essential import essential_spectrum
from jaxevans.spectrum.floquet import floquet_spectrum
from jaxevans.spectrum.maps import evans_map
from jaxevans.spectrum.nearest import nearest
from jaxevans.spectrum.nonmodal.resolvent import pseudospectra, resolvent
from jaxevans.spectrum.nonmodal.transient import transient_growth
from jaxevans.spectrum.refine import refine
from jaxevans.spectrum.search import count, eigenvalues
from jaxevans.spectrum.stability import stability
from jaxevans.spectrum.sweeps import sweep
from jaxevans.spectrum.trajectory import trajectory
from jaxevans.spectrum.values import choose_mesh, evans, log_evans

__all__ = [
    "AccuracyWarning",
    "Circle",
    "ConvergenceError",
    "Decay",
    "HalfDisk",
    "Interface",
    "Method",
    "Outgoing",
    "Problem",
    "ProblemError",
    "Rectangle",
    "Regular",
    "Wall",
    "absolute_spectrum",
    "branch",
    "choose_mesh",
    "count",
    "coupled",
    "critical_point",
    "eigenfunction",
    "eigenvalues",
    "essential_spectrum",
    "evans",
    "evans_map",
    "floquet_spectrum",
    "from_pde",
    "from_sympy",
    "log_evans",
    "methods",
    "models",
    "most_unstable",
    "nearest",
    "neutral_curve",
    "periodic",
    "pinch_curve",
    "pinch_point",
    "plot",
    "pseudospectra",
    "qoge",
    "refine",
    "resolvent",
    "spreading_speed",
    "stability",
    "stability_map",
    "steady_state",
    "strip",
    "sweep",
    "tabulated",
    "track",
    "trajectory",
    "transient_growth",
    "travelling_wave",
    "wave_profile",
    "weighted",
]
