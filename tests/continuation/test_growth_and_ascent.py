import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxevans as je
from jaxevans.spectrum.growth import Growth


def test_growth_reads_the_parameters():
    growth = Growth(lambda c, p: p["k"] ** p["n"] * c.imag, {"k": 2.0, "n": 2, "idle": np.ones(2)})
    assert (growth(1 + 3j), growth.at({"k": 3.0})(1 + 3j), growth.change(1 + 3j, 1j)) == (12, 27, 4)
    assert growth.partials(1 + 3j, ("idle", "k")).tolist() == [0, 0, 12]
    assert growth.linearized([1j, 2j, 3j])[0].tolist() == [4, 8, 12]
    assert Growth(lambda lam, shift=1: lam.real + shift, {"k": 2.0})(2) == 3 and Growth(jnp.abs)(3 + 4j) == 5
    with pytest.raises(je.ProblemError, match="reads the parameter 'q'"):
        Growth(lambda c, p: p["q"] * c.imag, {"k": 2.0})


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.noisy_sgd(0.2, key=0), optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10))],
)
def test_optimizers_with_keys_and_line_searches(optimizer):
    result = je.most_unstable(HILL, 0.7, over="a", optimizer=optimizer, max_steps=10)
    assert result.params["a"] == pytest.approx(1.5, abs=1e-8)


HILL = je.Problem(
    lambda x, lam, p: [[0]], (0, 1), je.Wall([]), je.Wall(lambda lam, p: [[lam - 1 + (p["a"] - 1.5) ** 2]]), {"a": 1.0}
)
