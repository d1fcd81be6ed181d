"""What the user states, and the checked form of it that the solvers read."""

from jaxevans.problem.conditions import Decay, Interface, Outgoing, Regular, Wall
from jaxevans.problem.statement import Problem
from jaxevans.problem.system import LEFT, RIGHT, SIDES, System

__all__ = ["LEFT", "RIGHT", "SIDES", "Decay", "Interface", "Outgoing", "Problem", "Regular", "System", "Wall"]
