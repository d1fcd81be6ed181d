"""Pictures over (x, y), which `profile` and `eigenfunction` draw for a strip."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevans.arrays import AnyArray, ArrayLike
from jaxevans.errors import ProblemError
from jaxevans.modeling.strips.profile import NonplanarProfile
from jaxevans.plot.axes import VISIBLY_COMPLEX, new_axes, varying_span
from jaxevans.profiles.mesh import subdivided
from jaxevans.spectrum.eigenfunction import Eigenfunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Field = Callable[[np.ndarray, np.ndarray], AnyArray]  # from x and y to (..., components)

_POINTS = 257  # A picture has this many points along each axis.
_VISIBLE = 0.02  # A tail that differs from its limit by less than this share of the range has no colour of its own.


def _grid(
    field: Field, mesh: np.ndarray, width: float, x: ArrayLike | None, component: int | Sequence[int]
) -> tuple[np.ndarray, ...]:
    """x, y and the component's values as (y, x)."""
    y = np.linspace(0, width, _POINTS)
    wide = subdivided(mesh, 2 * _POINTS - 1)
    u = np.asarray(field(wide[:, None], y[::4]))
    if np.ndim(component) or component not in range(u.shape[-1]):
        raise ProblemError(
            f"A picture over (x, y) shows one of the components 0 to {u.shape[-1] - 1}, not {component}."
        )
    if x is None:
        x = np.linspace(*varying_span(wide, u[..., component], _VISIBLE), _POINTS)
    x = np.asarray(x, float)
    return x, y, np.asarray(field(x[:, None], y))[..., component].T


def _draw(ax: "Axes | None", x: np.ndarray, y: np.ndarray, u: np.ndarray, label: str, **style: Any) -> "Axes":
    ax = new_axes(ax, "x", "y")
    ax.figure.colorbar(ax.contourf(x, y, u, **style), ax=ax, label=label)
    return ax


def front(
    wave: NonplanarProfile, x: ArrayLike | None, component: int, labels: Sequence[str] | None, ax: "Axes | None"
) -> "Axes":
    x, y, u = _grid(wave, np.asarray(wave.mesh), float(wave.width), x, component)
    return _draw(
        ax, x, y, u, labels[component] if labels and component < len(labels) else f"$u_{{{component}}}$", levels=20
    )


def mode(
    field: Eigenfunction,
    width: float,
    x: ArrayLike | None,
    component: int | Sequence[int],
    ax: "Axes | None",
    style: dict[str, Any],
) -> "Axes":
    x, y, u = _grid(field, np.asarray(field.mesh), width, x, component)
    u = u / (u.flat[abs(u).argmax()] or 1)
    label = ("Re " if abs(u.imag).max() > VISIBLY_COMPLEX else "") + f"$u_{{{component}}}$"
    # No level lies at 0, where rounding would draw patterns.
    style = {"levels": np.linspace(-1.05, 1.05, 22), "cmap": "RdBu_r", **style}
    return _draw(ax, x, y, u.real, style.pop("label", label), **style)
