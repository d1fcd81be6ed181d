"""The library's own `jit` works inside transformations, and on an XLA that lacks its option."""

import jax
import numpy as np
import pytest

from jaxevans import compiling


@pytest.fixture(params=[compiling._QUICK, {"xla_no_such_option": True}])
def options(request, monkeypatch):
    monkeypatch.setattr(compiling, "_QUICK", request.param)
    compiling._options.cache_clear()
    yield
    compiling._options.cache_clear()


def test_plain_and_nested_calls_agree(options):
    cube = compiling.jit(lambda power, x: x**power, static_argnums=0)
    assert cube(3, 2.0) == 8
    assert jax.jit(lambda x: cube(3, x) + cube(3, 1.0))(2.0) == 9
    assert jax.vmap(jax.grad(lambda x: cube(3, x)))(np.array([1.0, 2.0])).tolist() == [3, 12]
