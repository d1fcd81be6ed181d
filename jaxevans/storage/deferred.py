"""Attributes that are rebuilt only when they are read, so that a result's numbers load at once, whatever else fails."""

from collections.abc import Callable, Iterable

_KEY = "_deferred"

Builder = Callable[[], dict[str, object]]  # gives attributes by name. One that it leaves out is None until it succeeds.


def defer(item: object, names: Iterable[str], builder: Builder) -> None:
    vars(item)[_KEY] = vars(item).get(_KEY, {}) | dict.fromkeys(names, builder)


def builder_of(item: object, name: str) -> Builder | None:
    """What will build this attribute, or None if it is there already."""
    own = getattr(item, "__dict__", {})
    return None if name in own else own.get(_KEY, {}).get(name)


def attribute(item: object, name: str) -> object:
    """Builds an attribute that the usual lookup did not find."""
    if (builder := builder_of(item, name)) is None:
        return object.__getattribute__(item, name)
    vars(item).update(builder())
    return vars(item).get(name)
