import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg  # noqa: F401 (it loads a BLAS of its own)
from threadpoolctl import threadpool_info, threadpool_limits

import jaxevans as je
from jaxevans.threads import past_the_queue, serial_blas, side_by_side


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_users_blas_threads_come_back_even_after_an_error():
    with threadpool_limits(2, "blas"):
        with serial_blas(), serial_blas():
            assert blas_threads() == {1}
        with pytest.raises(je.ProblemError):
            je.eigenvalues(je.models.burgers(), je.Circle(0, 1e30))
        assert blas_threads() == {2}


def test_tasks_come_back_in_order():
    assert list(side_by_side(lambda i=i: i for i in range(30))) == list(range(30))


def test_another_thread_has_the_callers_settings():
    with jax.default_device(device := jax.devices()[-1]), np.errstate(divide="ignore"):
        one, errors = past_the_queue(lambda: (jnp.ones(1), np.geterr()))
    assert one.dtype == np.float64 and one.devices() == {device} and errors["divide"] == "ignore"
