"""A slip of the keyboard is refused by the name of the limit, before the memory or the time is spent."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from problems import DIRICHLET, string, well

import jaxevans as je

HUGE = 20_000
SLIPS = {
    "steps": lambda: je.refine(well(), -16, steps=10**9),
    "steps of evans": lambda: je.evans(well(), -3, steps=10**9),
    "map": lambda: je.evans_map(well(), je.Rectangle(-2 - 1j, -1 + 1j), 10**6),
    "values": lambda: je.evans(well(), np.broadcast_to(-3 + 0j, 10**10)),
    "sweep": lambda: je.sweep(well(), -16, {"depth": np.ones((10**5, 1)), "width": np.ones(10**5)}),
    "box": lambda: je.eigenvalues(string(), je.Rectangle(-1e12 - 1e12j, 1e12 + 1e12j)),
    "order": lambda: je.Problem(lambda x, lam, p: lam * jnp.eye(HUGE), (-np.inf, np.inf), je.Decay(), je.Decay()),
    "constant": lambda: je.periodic(lambda x, lam, p: np.broadcast_to(1.0, (HUGE, HUGE)), (0, 1)),
    "lists": lambda: je.Problem(lambda x, lam, p: [[lam] * HUGE] * HUGE, (0, 1), DIRICHLET, DIRICHLET),
    "wall": lambda: je.Wall(np.broadcast_to(1.0, (HUGE // 2, HUGE))),
}


@pytest.mark.slow
@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_refused(slip):
    tracemalloc.start()
    try:
        with pytest.raises((je.ProblemError, je.ConvergenceError), match="limit|max_count"):
            SLIPS[slip]()
        assert tracemalloc.get_traced_memory()[1] < 3e8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("calls", [1, 3, 7])
def test_an_interrupted_search_leaves_the_problem_usable(monkeypatch, calls):
    problem, box, system = well(), je.Rectangle(-20 - 1j, -0.5 + 1j), je.problem.System
    sample, left = system.sample_entries, iter(range(calls, -1, -1))

    def interrupted(*arguments):
        if not next(left, 1):
            raise KeyboardInterrupt
        return sample(*arguments)

    monkeypatch.setattr(system, "sample_entries", interrupted)
    with pytest.raises(KeyboardInterrupt):
        je.eigenvalues(problem, box)
    assert je.eigenvalues(problem, box).values == pytest.approx([-16, -9, -4, -1], abs=1e-9)
