"""What commit d775cb3, the first of version 0.1.0, pickled loads whole, and its interface still serves."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import record_release

import jaxevans as je

ARCHIVE = zipfile.ZipFile(Path(__file__).parent / "0.1.0.zip")
FACTS = json.loads(ARCHIVE.read("facts.json"))
VALUES = dict(np.load(ARCHIVE.open("values.npz")))
WELL = [-16, -9, -4, -1]

# The models' values are the published ones of their docstrings, and the others are exact.
EIGENVALUES = {
    "autocatalysis": 0.0166717 + 0.0939995j,
    "blasius": 0.3641229 + 0.0079597j,
    "boussinesq": 0.1558845727,
    "ekman": 0.00159127 - 0.11691412j,
    "gkdv": 0.634507643483,
    "nagumo": 0,
    "poiseuille": 0.23752649 + 0.00373967j,
    "well": -16,
    "delta": -2.25,
    "coupled": 4,
    "periodic": 1 / np.pi**2,
    "sympy": 4,
    "stretched": 4,
    "front": -0.375 - 0.25,
}


def stored(name):
    return pickle.loads(ARCHIVE.read(f"{name}.pickle"))


@pytest.mark.parametrize("name", [name[:-7] for name in ARCHIVE.namelist() if name.endswith(".pickle")])
def test_it_prints_and_has_every_field_of_today(name):
    item = stored(name)
    assert repr(item) and repr(pickle.loads(pickle.dumps(item))) == repr(item)
    for member in record_release.members(type(item)):
        getattr(item, member)


@pytest.mark.parametrize("name", EIGENVALUES)
def test_a_problem_is_the_same(name):
    assert je.refine(stored(name), EIGENVALUES[name] + 1e-4).value == pytest.approx(EIGENVALUES[name], abs=1e-7)


def test_a_problem_follows_its_parameters():
    assert je.refine(stored("delta").with_params(strength=4), -3.9).value == pytest.approx(-4, abs=1e-9)
    assert je.refine(stored("stretched").with_params(length=2), 2.4).value == pytest.approx(np.pi**2 / 4, abs=1e-9)
    assert je.wave_profile(stored("front").with_params(a=0.3)).speed == pytest.approx(0.4 / np.sqrt(2), abs=1e-9)
    assert je.wave_profile(stored("fisher").with_params(speed=3.5)).speed == 3.5


@pytest.mark.parametrize("name", VALUES)
def test_a_function_has_the_same_values(name):
    function = stored(name)
    np.testing.assert_allclose(getattr(function, "basis", function)(record_release.POINTS), VALUES[name], atol=1e-8)


def test_a_spectrum_has_its_problem_its_region_and_a_mesh_that_serves():
    spectrum = stored("spectrum")
    assert spectrum.values == pytest.approx(WELL, abs=1e-9) and spectrum.region == stored("regions")[0]
    assert je.eigenvalues(spectrum.problem, spectrum.region).values == pytest.approx(WELL, abs=1e-9)
    again = je.refine(spectrum.problem, spectrum.values + 0.01, mesh=spectrum.mesh)
    assert np.all(again.converged) and np.asarray(again.value) == pytest.approx(WELL, abs=1e-9)
    assert stored("method") == je.Method(je.methods.Swapping(3.0), je.methods.RK4())


@pytest.mark.slow
@pytest.mark.parametrize("line", FACTS["commands"])
def test_the_command_keeps_its_keys(line):
    assert set(FACTS["commands"][line]) <= set(record_release.command_keys(line))
