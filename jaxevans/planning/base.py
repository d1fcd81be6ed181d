"""D on a part of the plane, with a rougher version that measures its error."""

import abc
from typing import Any

import numpy as np

from jaxevans.errors import ConvergenceError, ProblemError
from jaxevans.planning.directions import Directions
from jaxevans.problem import System
from jaxevans.roots.newton import Roots
from jaxevans.roots.tolerance import Tolerance
from jaxevans.shooting.methods import Method


class Discretized(abc.ABC):
    """All the methods take a 1-d array of λ, and give NaN where D is undefined or no mesh can be made."""

    system: System
    method: Method | None
    tolerance: Tolerance
    nodes: np.ndarray  # from cut-off to cut-off
    level: float | None  # the accuracy that the mesh was made for, or None if it was given
    bar: Any = None  # counts the evaluations
    failure: ConvergenceError | ProblemError | None = None  # why there was last no mesh for some λ

    @abc.abstractmethod
    def evaluate(self, lam: np.ndarray, rough: bool = False, shorter: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """D'/D, and log |D| to within a bounded term. The rough version has `shorter` infinite ends too."""

    @abc.abstractmethod
    def changes(self, lam: np.ndarray, directions: Directions, rough: bool = False) -> np.ndarray:
        """(1 + d, λ): log D to within a bounded term, and then its derivative along each direction."""

    @abc.abstractmethod
    def search(self, guess: np.ndarray, probe: bool) -> Roots:
        """Damped Newton iteration from each guess."""

    @abc.abstractmethod
    def mesh(self, lam: np.ndarray) -> np.ndarray:
        """A mesh that serves these λ, as users get it."""

    @abc.abstractmethod
    def moved(self, system: System) -> "Discretized":
        """Another system of the same form on these nodes, as if they had been given."""

    @property
    def up_to_a_factor(self) -> bool:
        """Whether the two versions differ by a factor that varies with λ, though it has no roots."""
        return self.system.altered

    def limited_by_the_model(self, lam: np.ndarray) -> bool:
        """Whether the mesh is known to be good enough at these roots, so that their errors are the model's own."""
        return False

    def slope(self, lam: np.ndarray, rough: bool = False, shorter: bool = True) -> np.ndarray:
        return self.evaluate(lam, rough, shorter)[0]
