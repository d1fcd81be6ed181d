"""The user's choice of devices is honoured, and the code for an accelerator gives the numbers of that for a CPU."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxevans as je
from jaxevans.problem.program import Kernels

SHIFTS = np.linspace(0, 0.3, 7)
BOX = je.Rectangle(0.5 - 1j, 10 + 1j)


def string():
    weights = jax.numpy.full(2, 0.5)  # which lies on the user's mesh, if there is one

    def matrix(x, lam, p):
        return [[0, 1], [(weights * p["shift"]).sum() - lam, 0]]

    return je.Problem(matrix, (0, np.pi), je.Wall([[1, 0]]), je.Wall([[1, 0]]), {"shift": 0.0})


def check_answers():
    """Returns the devices that hold a traceable result."""
    problem = string()
    assert je.eigenvalues(problem, BOX).values == pytest.approx([1, 4, 9], abs=1e-9)
    grid = je.evans_map(problem, BOX, 4, mesh=je.choose_mesh(problem, BOX))
    np.testing.assert_allclose(abs(grid.values), abs(np.pi * np.sinc(np.sqrt(grid.lams))), rtol=1e-8)
    slope = jax.grad(lambda shift: je.refine(problem.with_params(shift=shift), 1.1).value.real)(0.0)
    assert float(slope) == pytest.approx(1, abs=1e-9)
    assert je.sweep(problem, 1.1, {"shift": SHIFTS}).value == pytest.approx(1 + SHIFTS, abs=1e-9)
    return slope.devices()


def check_a_large_order():
    """Nine strings, shifted by multiples of 0.31 s, whose eigenvalues are those shifts plus the squares."""
    one = np.eye(9)

    def matrix(x, lam, p):
        return jax.numpy.block([[0 * one, one], [0.31 * p["s"] * np.diag(np.arange(9.0)) - lam * one, 0 * one]])

    problem = je.Problem(matrix, (0, np.pi), *[je.Wall(np.eye(18)[:9])] * 2, {"s": 1.0})
    assert je.eigenvalues(problem, je.Circle(1.3, 0.1)).values == pytest.approx([1.31], abs=1e-9)
    slope = jax.grad(lambda s: je.refine(problem.with_params(s=s), 1.3).value.real)(1.0)
    assert float(slope) == pytest.approx(0.31, abs=1e-9)
    assert je.sweep(problem, 1.3, {"s": [1, 1.1]}).value == pytest.approx([1.31, 1.341], abs=1e-9)


@pytest.mark.slow
def test_the_path_of_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert je.devices.on_accelerator() and je.devices.batch_size(4) > 4
    check_answers()


def test_a_device_with_no_complex128_is_refused(monkeypatch):
    assert je.devices._has_complex128(jax.devices()[0])
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(je.devices, "_has_complex128", lambda device: False)
    with pytest.raises(je.ProblemError, match="complex128"):
        je.evans(string(), 2.0)


@pytest.mark.slow
def test_the_chosen_devices_do_the_work():
    environment = os.environ | {"JAX_ENABLE_X64": "1", "JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, __file__], env=environment, check=True, timeout=600)


def _work_on_chosen_devices():
    used, get, devices = set(), Kernels.get, jax.devices()

    def watched(*arguments):
        def call(*inputs):
            result = get(*arguments)(*inputs)
            leaves = [leaf for leaf in jax.tree.leaves(result) if not isinstance(leaf, jax.core.Tracer)]
            used.update(*(leaf.devices() for leaf in leaves))
            return result

        return call

    with jax.set_mesh(jax.make_mesh((2,), ("mine",), devices=devices[1:])):
        check_a_large_order()
    Kernels.get = watched
    choices = {jax.default_device: (devices[2], devices[2:]), jax.set_mesh: (None, devices[1:])}
    for choose, (device, chosen) in choices.items():
        used.clear()
        with choose(device or jax.make_mesh((2,), ("mine",), devices=chosen)):
            assert check_answers() == set(chosen)
            assert je.stability_map(string(), {"shift": [0, 1]}, growth=lambda lam: -lam.real).counts.tolist() == [0, 0]
        assert used == set(chosen), (choose, used)


if __name__ == "__main__":
    _work_on_chosen_devices()
