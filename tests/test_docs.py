"""The examples in the README and the manual run, and their links lead somewhere."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxevans as je

matplotlib.use("Agg")
ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = {name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for name, page in PAGES.items()}
RUN, SLOW = [name for name in PAGES if EXAMPLES[name]], pytest.mark.slow


@pytest.mark.filterwarnings("error::jaxevans.AccuracyWarning")
@pytest.mark.parametrize("name", [pytest.param(name, marks=[] if name == "README.md" else SLOW) for name in RUN])
def test_examples_run(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {} if name == "README.md" else {"jax": jax, "jnp": jnp, "np": np, "je": je}
    for example in EXAMPLES[name]:
        exec(example, namespace)
    output = capsys.readouterr().out
    assert not re.search(r"\bnan\b", output)
    if name == "README.md":
        assert "4 eigenvalues" in output and float(output.split()[-1]) == pytest.approx(-8 / 9, abs=1e-9)


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    text = re.sub(r"```.*?```|`.*?`", "", PAGES[name].read_text("utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", text):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_api_page_lists_every_public_name():
    text = PAGES["api.md"].read_text("utf-8")
    assert [name for name in [*je.__all__, *je.models.__all__] if not re.search(rf"`{name}\b", text)] == []
