"""Maps and sweeps, on one device, on several, and in several processes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, well

import jaxevans as je


def assert_direct(problem, box, shape, **options):
    """Compares about 256 points of a map with `evans`."""
    result = je.evans_map(problem, je.Rectangle(*box), shape, **options)
    chosen = np.linspace(0, result.lams.size - 1, 256).astype(int)
    direct = np.asarray(je.log_evans(problem, result.lams.flat[chosen], **options))
    assert np.isnan(direct).tolist() == result.mask.flat[chosen].tolist()
    assert np.nanmax(abs(np.exp(result.logs.flat[chosen] - direct) - 1)) < 1e-9
    return result


@pytest.mark.slow
def test_a_small_box_takes_few_evaluations():
    result = assert_direct(je.models.ekman(), (-0.122j, 0.01 - 0.112j), (90, 130), method="ggem-rk", steps=500)
    assert result.values.shape == (90, 130) and result.evaluations < 300 and result.undefined == 0
    assert result.lams[0, -1] == 0.01 - 0.122j


@pytest.mark.slow
def test_a_wide_box_with_a_cut_falls_back_and_masks_only_the_cut():
    result = assert_direct(well(), (-30 - 8j, 10.1 + 8j), (33, 90), steps=256)
    assert result.mask.tolist() == ((result.lams.imag == 0) & (result.lams.real >= 0)).tolist()
    assert result.undefined == 23 and "23" in repr(result)


@pytest.mark.slow
def test_a_pole_of_a_on_the_grid_and_values_that_overflow():
    problem = je.Problem(lambda x, lam, p: [[0, 1], [1e-3 / lam + x - lam, 0]], (0, 1), DIRICHLET, DIRICHLET)
    assert np.argwhere(assert_direct(problem, (-1 - 1j, 1 + 1j), 65, steps=16).mask).tolist() == [[32, 32]]
    far = assert_direct(problem, (-1e6 - 100j, -1e6 + 200 + 100j), 40, steps=64)
    assert np.isfinite(far.logs).all() and far.evaluations < 1600
    assert je.evans_map(problem, je.Rectangle(-1 - 1j, 1 + 1j), 65).undefined == 1


@pytest.mark.slow
def test_a_sweep_makes_meshes_until_every_point_meets_tol():
    order, width = np.array([3.9, 4, 4.2]), np.array([[1], [0.2], [6]])
    exact = -((order / width) ** 2)
    result = je.sweep(well(), 1.02 * exact, {"depth": order * (order + 1), "width": width})
    assert result.converged.all() and (abs(result.value - exact) <= result.error).all()
    with pytest.raises(je.ProblemError, match="Did you mean 'depth'"):
        je.sweep(well(), -16, {"dept": [1]})


@pytest.mark.slow
def test_a_long_sweep_is_batched_and_agrees_with_the_formula():
    order = np.linspace(3.8, 4.3, 50)
    result = je.sweep(well(), -1.01 * order**2, {"depth": order * (order + 1)})
    assert result.converged.all() and (abs(result.value + order**2) <= result.error).all()


WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
output, devices, *cluster = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    address, rank = cluster
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, 2, int(rank), **options)
sys.path.append("..")
from test_maps import check_a_cluster, results
if cluster:
    check_a_cluster()
np.savez(output, *results(), devices=jax.device_count())
"""


def _matrix(x, lam, p):
    return [[0, 1], [p["tilt"] * x - lam, 0]]


def results():
    problem = je.Problem(_matrix, (0, np.pi), DIRICHLET, DIRICHLET, {"tilt": 0.5})
    values = je.evans_map(problem, je.Rectangle(-50 - 40j, 300 + 40j), (23, 37), method="ggem-rk", steps=32).values
    return values, je.sweep(problem, 1.2, {"tilt": np.linspace(0, 0.3, 19)}, method="ggem-rk", steps=32).value


def _strings(x, lam, p):
    one = np.eye(9)
    return jnp.block([[0 * one, one], [0.31 * p["s"] * np.diag(np.arange(9.0)) - lam * one, 0 * one]])


def check_a_cluster():
    """The default method at order 18, and a stability map. The eigenvalues are the squares plus multiples of 0.31 s."""
    problem = je.Problem(_strings, (0, np.pi), *[je.Wall(np.eye(18)[:9])] * 2, {"s": 1.0})
    np.testing.assert_allclose(je.sweep(problem, 1.3, {"s": [1, 1.05, 1.1]}).value, [1.31, 1.3255, 1.341], atol=1e-9)
    heat = je.Problem(lambda x, lam, p: [[0, 1], [lam - p["s"], 0]], (0, np.pi), DIRICHLET, DIRICHLET, {"s": 1.0})
    assert je.stability_map(heat, {"s": [2, 3, 3.5, 5]}).counts.tolist() == [1, 1, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize(("processes", "devices"), [(1, 3), (2, 1)])
def test_many_devices_give_the_values_of_one(tmp_path, processes, devices):
    if processes > 1 and not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("Gloo listens on the host name's address, which is not loopback here")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    workers = [
        subprocess.Popen(
            [
                sys.executable,
                "-c",
                WORKER,
                tmp_path / f"{rank}.npz",
                str(devices),
                *[address, str(rank)][: 2 * (processes - 1)],
            ],
            cwd=Path(__file__).parent,
            env=environment,
        )
        for rank in range(processes)
    ]
    try:
        expected = results()
        assert [worker.wait(timeout=400) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    for rank in range(processes):
        stored = np.load(tmp_path / f"{rank}.npz")
        assert stored["devices"] == processes * devices
        np.testing.assert_allclose(stored["arr_0"], expected[0], rtol=1e-10)
        np.testing.assert_allclose(stored["arr_1"], expected[1], rtol=1e-13)
