"""Every kind of result and problem that commit 3e293e0 pickled loads whole. See record_second_release.py."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
from record_release import members
from record_second_release import called

import jaxevans as je

ARCHIVE = pickle.loads(lzma.decompress((Path(__file__).parent / "3e293e0.xz").read_bytes()))

# The models' values are the published ones of their docstrings, and the others are exact.
EIGENVALUES = {
    "blasius": 0.3641229 + 0.0079597j,
    "burgers": 0,
    "ekman": 0.00159127 - 0.11691412j,
    "gkdv": 0.634507643483,
    "kuramoto_sivashinsky": 0.192897210932,
    "mixing_layer": 0.42668022j,
    "nagumo": 0,
    "pipe": 0.91146557 - 0.04127564j,
    "poiseuille": 0.23752649 + 0.00373967j,
    "well": -16,
    "periodic": 1 / np.pi**2,
    "singular": 2.404825557695773**2,
    "outgoing": 0.75**0.5 - 0.5j,
    "sympy": 3.831705970207512**2,
    "strip": 3,
}


@pytest.mark.parametrize("name", [name for name in ARCHIVE if name not in (*EIGENVALUES, "isentropic_shock")])
def test_a_result_has_every_field_and_the_same_values(name):
    saved, values = ARCHIVE[name]
    item = pickle.loads(saved)
    assert isinstance(item, je.display.Printable) and repr(pickle.loads(pickle.dumps(item))) == repr(item)
    for member in members(type(item)):
        assert getattr(item, member) is not None or member != "problem"
    if values is not None:
        np.testing.assert_allclose(called(name, item), values, rtol=1e-12, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", EIGENVALUES)
def test_a_problem_is_the_same(name):
    problem = pickle.loads(ARCHIVE[name][0])
    problem = problem.with_params(phase=1) if name == "kuramoto_sivashinsky" else problem
    assert je.refine(problem, EIGENVALUES[name] + 1e-4).value == pytest.approx(EIGENVALUES[name], abs=1e-7)


@pytest.mark.slow
def test_a_wave_follows_its_parameters():
    shock = pickle.loads(ARCHIVE["isentropic_shock"][0]).with_params(v_plus=0.2)
    assert je.wave_profile(shock).speed == pytest.approx(-1, abs=1e-9)
