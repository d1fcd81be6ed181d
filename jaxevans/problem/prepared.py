"""All the values that a problem's functions are evaluated with."""

import dataclasses
import enum
import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax

from jaxevans.arrays import Array, Params, PyTree


class Restatement(enum.IntEnum):
    """The ways in which a problem is restated, in the order in which they are applied."""

    APPARENT = enum.auto()
    OUTGOING = enum.auto()
    SINGULAR = enum.auto()


class Slot(NamedTuple):
    """A key of `Prepared.restated`."""

    restatement: Restatement
    side: int = 0
    versioned: bool = False  # whether this is the part that the rough version replaces


class Restated:
    """The base of the functions that a restatement writes. Their `p` is a `Prepared`, where a user's is a dict."""


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["entries", "rough", "closure", "restated"], meta_fields=["altered"]
)
@dataclasses.dataclass(frozen=True, eq=False)
class Prepared(Mapping[str, PyTree]):
    """A pytree that reads as the dict `entries`, which is the `p` of the user's functions.

    A `prepare` returns one in place of a dict if it has a less accurate version of its results, such as a coarser
    profile. Errors are measured against that version, and so cover the model's own.

    Attributes:
        entries: the parameters, and what `prepare` made of them.
        rough: other values, of the same shapes, for all that differs in the less accurate version. It is a dict, or
            a `Prepared` if a part of `restated` differs.
        altered: whether that version differs so much that only its roots can be compared, and not its D.
        closure: the traced values that the functions close over, which so act as parameters.
        restated: what the restatements of ends and poles found for these parameters. The user's functions never see it.
    """

    entries: dict[str, PyTree]
    rough: "dict[str, PyTree] | Prepared" = dataclasses.field(default_factory=dict)
    altered: bool = False
    closure: tuple[Array, ...] = ()
    restated: dict[Slot, PyTree] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, p: Params) -> "Prepared":
        return p if isinstance(p, Prepared) else cls(dict(p))

    @property
    def arguments(self) -> "Prepared":
        """The part that a problem's functions are traced for."""
        return Prepared(self.entries, restated=self.restated)

    def __bool__(self) -> bool:
        return bool(self.entries or self.restated)

    def __getitem__(self, name: str) -> PyTree:
        return self.entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __or__(self, other: Params) -> "Prepared":
        """Both together. As for dicts, the right one wins."""
        new = Prepared.of(other)
        return Prepared(
            self.entries | new.entries,
            self.rough | new.rough,
            self.altered or new.altered,
            new.closure or self.closure,
            self.restated | new.restated,
        )

    def __ror__(self, other: Params) -> "Prepared":
        return Prepared.of(other) | self


def with_closure(p: Params, closure: tuple[Array, ...]) -> Prepared:
    return Prepared.of(p) | Prepared({}, closure=closure)
