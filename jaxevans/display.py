"""Tables and progress bars, for terminals and notebooks."""

import html
import importlib.util
import math
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from jaxevans.arrays import Scalar
from jaxevans.tracing import is_traced

if TYPE_CHECKING:
    from tqdm import tqdm

_MOST_ROWS = 40  # A longer table would not fit on a screen, so only its first and last rows are shown.
_FIGURES = 16  # A double holds no more significant figures than this.
_PLAIN = range(-4, 6)  # Numbers with these powers of ten are written without an exponent, as "%g" writes them.


class Table(NamedTuple):
    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()


class Storage(NamedTuple):
    """How results are saved and copied. `jaxevans.storage` knows every result, so it lies above, and supplies these."""

    reduced: Callable[["Printable"], tuple[object, ...]]
    restore: Callable[["Printable", dict[str, object]], None]
    copied: Callable[["Printable", dict[int, object] | None], "Printable"]
    attribute: Callable[["Printable", str], object]


def use_storage(storage: Storage) -> None:
    Printable._storage = storage


class Printable:
    """A result that prints as a small table, and pickles as plain data. Dataclasses that use it need `repr=False`."""

    _storage: ClassVar[Storage]

    def __reduce__(self) -> tuple[object, ...]:
        return Printable._storage.reduced(self)

    def __setstate__(self, state: dict[str, object]) -> None:
        Printable._storage.restore(self, state)

    def __deepcopy__(self, memo: dict[int, object] | None = None) -> "Printable":
        return Printable._storage.copied(self, memo)

    __copy__ = __deepcopy__

    if not TYPE_CHECKING:  # or any misspelt attribute would pass

        def __getattr__(self, name):
            return Printable._storage.attribute(self, name)

    def _table(self) -> Table:
        raise NotImplementedError

    def _short_table(self) -> Table:
        if is_traced(vars(self)):
            return Table(f"{type(self).__name__} (traced)")
        table = self._table()
        rows = list(table.rows)
        if len(rows) > _MOST_ROWS:
            rows = [*rows[:10], ["..."] * len(table.header), *rows[-10:]]
        return table._replace(rows=[table.header, *rows] if rows else [])

    def __repr__(self) -> str:
        table = self._short_table()
        widths = [max(map(len, column)) for column in zip(*table.rows)]
        lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths)).rstrip() for row in table.rows]
        return "\n".join([table.title, *lines, *table.notes])

    def _repr_html_(self) -> str:
        table = self._short_table()
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for row, tag in zip(table.rows, ["th"] + ["td"] * len(table.rows))
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in table.notes)
        return f"<p><b>{html.escape(table.title)}</b></p><table>{rows}</table>{notes}"


def format_complex(value: Scalar, error: Scalar | None = None) -> str:
    """`a + bi` down to the first digit that `error` leaves in doubt, or to six figures without one.

    It is `a` alone if b is within the error.
    """
    z, error = complex(value), np.nan if error is None else complex(error).real
    known = np.isfinite(z) and 0 < error < np.inf
    real, imag = (_digits(part, abs(z), error) if known else f"{part + 0.0:.6g}" for part in (z.real, abs(z.imag)))
    if abs(z.imag) <= error < np.inf:
        return real
    return f"{real} {'-' if z.imag < 0 else '+'} {imag}i"


def _digits(part: float, size: float, error: float) -> str:
    """One part of a number of this size. Both parts get the same power of ten, so that their digits compare."""
    first = math.floor(math.log10(max(size, error)))
    last = max(math.floor(math.log10(error)), first - _FIGURES + 1)
    # A zero has no size of its own, so its digits show its error for as long as they fit.
    plain = first in _PLAIN or (size < 10 * error and -_FIGURES < last < 0)
    power = 0 if plain else first
    decimals = max(power - last, 0)
    return f"{round(part / 10.0**power, decimals) + 0.0:.{decimals}f}" + ("" if plain else f"e{power:+03d}")


def progress_bar(progress: bool | None, description: str, total: int | None = None, unit: str = "it") -> "tqdm":
    """A tqdm bar. With `progress=None` it shows after two seconds, and only in a terminal or a notebook."""
    # In a notebook without widgets, `tqdm.auto` would warn before it fell back to text.
    widgets = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets")
    bar = importlib.import_module("tqdm.auto" if widgets else "tqdm").tqdm

    shown = (sys.stdout.isatty() and sys.stderr.isatty()) or "ipykernel" in sys.modules
    disable = not (shown if progress is None else progress)
    return bar(desc=description, total=total, unit=f" {unit}", disable=disable, delay=0 if progress else 2, leave=False)
