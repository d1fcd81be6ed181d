"""Plans for calls under `jit` and `vmap`, where λ, the parameters or the mesh have no values yet.

They are made for the last known parameters. The compiled code divides their steps for its own λ, and checks them.
"""

import contextlib

import numpy as np

from jaxevans.arrays import AnyArray, HostArray, Scalar
from jaxevans.linalg.floats import GENERIC
from jaxevans.linalg.lanes import SMALL
from jaxevans.linalg.series import Disk
from jaxevans.planning.choice import VALUE_LEVEL, Request
from jaxevans.planning.cutoffs import cut_interval
from jaxevans.planning.features import TooStiff
from jaxevans.planning.grids import make_plan, matching_point, padded, short_plan, without_stages
from jaxevans.planning.meshes import probes
from jaxevans.planning.patterns import circle_size, circle_sizes, fitted_stepper
from jaxevans.planning.scales import component_sizes, spread
from jaxevans.problem import System
from jaxevans.problem.system import Structure
from jaxevans.shooting.collocation import STAGES, STIFFEST, Gauss
from jaxevans.shooting.methods import Method
from jaxevans.shooting.plan import Plan
from jaxevans.tracing import is_traced, untraced

# Division may make this many times the steps of a blind mesh. The limit keeps one stray λ from slowing a whole batch.
_ROOM = 12
# A rule on this many points must integrate A over a step. Solutions are less smooth than A, and the stages are more.
_POINTS = 9
_ROOM_IN_A_GIVEN_MESH = 4096  # The user's own mesh may be divided into at least this many steps.
# If no λ is known, the mesh serves these, which are measured from the anchor in units of its size.
_AROUND = np.array([0, 10, -10 + 1j, 10j, -10j])


def _circle(system: System, lam: complex, unit: float) -> int:
    """For series on disks that are not known yet: few samples if A is a polynomial in λ, and else the most."""
    disk = Disk(lam, 3 * max(abs(lam), unit))
    return circle_size(system, spread(system, 4), disk) or circle_sizes(system.structure.n)[-1]


def given_plan(
    structure: Structure,
    request: Request | None,
    method: Method | None,
    nodes: AnyArray,
    match: Scalar | None,
    lam: complex,
) -> Plan:
    """On the user's mesh. `request` holds the last known system, if there is one, and `lam` is a typical λ."""
    unit = np.float64(1) if request is None else request.tolerance.unit
    if method is not None:
        return short_plan(structure, method, nodes, match, unit)
    nodes = without_stages(nodes)
    stepper, sizes, circle = Gauss(free=tuple(range(structure.n))), np.ones(structure.n), 0
    if request is not None:
        with untraced(), np.errstate(all="ignore"):
            system = request.system
            x = spread(system, 32) if is_traced(nodes) else np.asarray(nodes)
            stepper = fitted_stepper(system, x, lam, float(unit), STAGES)
            sizes = component_sizes(system, x[:-1] + 0.4 * np.diff(x), np.array([lam]))
            circle = 0 if request.roots_only else _circle(system, lam, float(unit))
    plan = make_plan(structure, Method(stepper=stepper), padded(nodes), match, sizes, unit)
    return plan.replace(most_steps=max(_ROOM_IN_A_GIVEN_MESH, 2 * len(plan.nodes)), circle=circle)


def blind_plan(request: Request, lams: HostArray | None) -> Plan:
    """For these λ, or if they are not known, for those round the anchor. No tail is cut short."""
    match = request.match
    with untraced(), np.errstate(all="ignore"):
        plan = _plan(request._replace(match=None if is_traced(match) else match), lams)
    return plan.replace(match=matching_point(request.system.structure, plan.nodes, match)) if is_traced(match) else plan


def _plan(request: Request, lams: HostArray | None) -> Plan:
    structure = request.system.structure
    lams = None if lams is None else probes(request.system, lams)
    wide = structure.anchor + request.tolerance.size(structure.anchor) * _AROUND if lams is None else lams
    if request.method is None:
        with contextlib.suppress(TooStiff):
            if request.roots_only and structure.n > SMALL and lams is not None:
                return request.discretized(lams, VALUE_LEVEL).plan(lams)
            return _long_plan(request, wide, lams)
    short = request._replace(method=request.method or Method(), roots_only=False)
    return short.discretized(wide, VALUE_LEVEL).plan(wide)


def _long_plan(request: Request, wide: HostArray, lams: HostArray | None) -> Plan:
    system, structure, unit = request.system, request.system.structure, float(request.tolerance.unit)
    d = request._replace(roots_only=False).long_steps(wide, VALUE_LEVEL, _POINTS)
    # The steps are fitted to the least λ, since compiled code can divide them but cannot join them.
    plan = d.for_the_rates(np.array([unit * GENERIC]) if lams is None else lams[[np.argmin(abs(lams))]])
    nodes, cuts = np.asarray(plan.nodes), plan.cuts
    if request.roots_only and lams is not None and structure.settles:
        # Roots need shorter tails than values do. The rest of the mesh is kept for a second attempt.
        a, b, _ = cut_interval(system, lams, lams[:1], VALUE_LEVEL, True)
        inside = (
            nodes[nodes <= max(min(a, plan.match), nodes[0])][-1],
            nodes[nodes >= min(max(b, plan.match), nodes[-1])][0],
        )
        cuts = np.array(inside)
    most = max(_ROOM * (len(nodes) - 1), 2 * np.ceil(d.stiffness(wide) / STIFFEST).sum())
    circle = 0 if request.roots_only else _circle(system, complex(wide[0]), unit)
    return plan.replace(nodes=padded(nodes), cuts=cuts, most_steps=32 * int(np.ceil(most / 32)), circle=circle)
