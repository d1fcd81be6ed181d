"""Imports point down the list in docs/architecture.md."""

import ast
from pathlib import Path

import jaxevans

LAYERS = ["cli", "plot", "storage", "models", "continuation", "modeling", "profiles", "spectrum", "planning", "roots"]
LAYERS += ["shooting", "problem", "linalg", "display", "devices", "compiling", "tracing", "threads", "errors", "arrays"]
PACKAGE = Path(jaxevans.__file__).parent


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("jaxevans."))


def test_imports_point_down():
    upwards = {
        f"{path.relative_to(PACKAGE)} imports {layer}"
        for path in PACKAGE.rglob("*.py")
        if not (own := path.relative_to(PACKAGE).parts[0].removesuffix(".py")).startswith("__")
        for layer in imported_layers(path)
        if layer in LAYERS[: LAYERS.index(own)]
    }
    assert not upwards
