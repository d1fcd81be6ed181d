"""No public name, argument or result field vanishes. `python test_interface.py` adds today's to interface.json."""

import json
import zipfile
from pathlib import Path

import pytest
from record_release import interface

from jaxevans.display import Printable
from jaxevans.linalg.elimination import Decomposition
from jaxevans.spectrum import trajectory

HERE = Path(__file__).parent
PROMISES = {
    "0.1.0": json.loads(zipfile.ZipFile(HERE / "0.1.0.zip").read("facts.json")),
    "since": json.loads((HERE / "interface.json").read_text()),
}


def _descendants(kind):
    return [found for child in kind.__subclasses__() for found in (child, *_descendants(child))]


def today():
    return interface([*_descendants(Printable), Decomposition, trajectory.Path])


def _accepts(new, old):
    """Whether every call that suited the `old` arguments suits the `new` ones."""

    def positional(arguments):
        return [argument.rstrip("=") for argument in arguments if not argument.startswith("*")]

    def names(arguments, required=False):
        return {argument.strip("*=") for argument in arguments if not (required and argument.endswith("="))}

    in_order = positional(new)[: len(positional(old))] == positional(old)
    return in_order and names(old) <= names(new) and names(new, True) <= names(old, True)


@pytest.mark.parametrize("version", PROMISES)
def test_nothing_vanishes(version):
    old, new = PROMISES[version], today()
    broken = [name for name, then in old["arguments"].items() if not _accepts(new["arguments"].get(name, ["?"]), then)]
    lost = {name: set(then) - set(new["members"].get(name, ())) for name, then in old["members"].items()}
    assert not broken and not old["members"].keys() - new["members"].keys()
    assert not {name: members for name, members in lost.items() if members}


if __name__ == "__main__":
    for promise in PROMISES:
        test_nothing_vanishes(promise)
    # Of regions, conditions and methods, only the fields are promised: their other members serve the solvers.
    promised, results = today(), {kind.__name__ for kind in _descendants(Printable)}
    for name in promised["members"].keys() - results:
        promised["members"][name] = [field.rstrip("=") for field in promised["arguments"].get(name, ())]
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f'  "{name}": {json.dumps(item)}' for name, item in sorted(items.items()))
        + "\n}"
        for part, items in promised.items()
    ]
    (HERE / "interface.json").write_text("{" + ",\n".join(parts) + "}\n")
