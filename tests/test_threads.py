import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.linalg  # noqa: F401 (it loads a BLAS of its own)
from problems import string
from threadpoolctl import threadpool_info, threadpool_limits

import jaxevans as je
from jaxevans.threads import serial_blas
from jaxevans.tracing import host_callback


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_users_blas_threads_come_back_even_after_an_error():
    with threadpool_limits(2, "blas"):
        with serial_blas(), serial_blas():
            assert blas_threads() == {1}
        with pytest.raises(je.ProblemError):
            je.eigenvalues(je.models.burgers(), je.Circle(0, 1e30))
        assert blas_threads() == {2}


def test_calls_from_two_threads_leave_the_process_as_it_was():
    with threadpool_limits(2, "blas"):
        filters = list(warnings.filters)
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(lambda lam: je.nearest(string(), lam, 1).values[0], [0.8, 4.2, 9.3, 15.0]))
        assert found == pytest.approx([1, 4, 9, 16]) and blas_threads() == {2} and warnings.filters == filters


def test_a_callback_keeps_double_precision_where_only_the_caller_has_it():
    def function(z, count):
        return z * (1 + 1e-12), count + 2**40, z.real > 0

    like = np.zeros(2, complex), np.int64(0), np.zeros(2, bool)
    z = np.array([1 + 2j, -3j]) / 3
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            mapped = jax.jit(jax.vmap(lambda z, count: host_callback(function, like, z, count)))
            found = jax.tree.map(np.asarray, mapped(np.stack([z, -z]), np.arange(2)))
    finally:
        jax.config.update("jax_enable_x64", True)
    for part, expected in zip(found, function(np.stack([z, -z]), np.arange(2))):
        np.testing.assert_array_equal(part, expected)
