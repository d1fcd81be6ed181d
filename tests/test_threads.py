"""Kernels on several cores give what they give on one."""

import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxevans import threads

CALLS = [(np.full(4, 1 + 1e-12 * i),) for i in range(5)]


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "_CORES", 2)


def test_results_keep_their_order_and_the_kernel_is_traced_once():
    chex.clear_trace_counter()
    kernel = jax.jit(chex.assert_max_traces(lambda a: 2 * a, n=1))
    for results in (threads.side_by_side(kernel, CALLS), threads.in_background(kernel, CALLS)()):
        np.testing.assert_array_equal(results, [2 * a for (a,) in CALLS])


def test_x64_that_is_on_for_the_callers_thread_alone_reaches_the_workers():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            results = threads.side_by_side(jax.jit(lambda a: a - 1), CALLS)
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(results, [a - 1 for (a,) in CALLS])


@pytest.mark.parametrize(
    "function", [jnp.fft.fft, lambda a: jnp.linalg.inv(jnp.diag(a)), lambda a: jax.pure_callback(np.asarray, a, a)]
)
def test_library_calls_and_callbacks_stay_on_one_thread(function, monkeypatch):
    seen, run = set(), threads._run
    monkeypatch.setattr(threads, "_run", lambda *arguments: seen.add(threading.current_thread()) or run(*arguments))
    threads.side_by_side(jax.jit(function), CALLS)
    threads.in_background(jax.jit(function), CALLS)()
    assert seen == {threading.current_thread()}
