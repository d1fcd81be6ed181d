"""Tables and progress bars, for terminals and notebooks."""

import html
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxevans.tracing import is_traced

_MOST_ROWS = 40


class Table(NamedTuple):
    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()


class Printable:
    """A result that prints as a small table. Dataclasses that use it need `repr=False`."""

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


def format_complex(value: Any, error: Any = None) -> str:
    """`a + bi` down to the first digit that `error` leaves in doubt, or to six figures without one."""
    z = complex(value)
    if error is None or not (np.isfinite(z) and 0 < error < np.inf):
        form = ".6g"
    else:
        decimals = int(np.clip(np.ceil(-np.log10(float(error))), 1, 15))
        z, form = complex(round(z.real, decimals), round(z.imag, decimals)), f".{decimals}f"
    return f"{z.real + 0.0:{form}} {'-' if z.imag < 0 else '+'} {abs(z.imag):{form}}i"


def progress_bar(progress: bool | None, description: str, total: int | None = None, unit: str = "it") -> Any:
    """A tqdm bar. With `progress=None` it shows after two seconds, and only in a terminal or a notebook."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm warns in a notebook without widgets, then falls back to text
        from tqdm.auto import tqdm

    shown = (sys.stdout.isatty() and sys.stderr.isatty()) or "ipykernel" in sys.modules
    disable = not (shown if progress is None else progress)
    return tqdm(
        desc=description, total=total, unit=f" {unit}", disable=disable, delay=0 if progress else 2, leave=False
    )
