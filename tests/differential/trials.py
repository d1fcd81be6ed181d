"""Draws problems at random, and compares the library's answers with each family's oracle.

Usage: python tests/differential/trials.py [how many] [first seed] [family ...]

A seed fixes the family, the units, the parameters and the questions. An answer is wrong if it contradicts the oracle,
and unsettled if it is a refusal or says that it is not sure. The exit status is 1 if any is wrong.
"""

import collections
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.path.insert(0, str(Path(__file__).parents[1]))

from families import FAMILIES, UNITS, problem_of, truth_of

import jaxevans as je
from jaxevans.errors import held_warnings

AGREEMENT = 2e-7  # relative to 1 + |λ|: twice what the oracles ask of their two resolutions


class Unsettled(Exception):
    pass


class Case(NamedTuple):
    name: str
    params: dict
    units: tuple
    random: np.random.Generator

    @property
    def problem(self):
        return problem_of(self.name, self.params, self.units)

    @property
    def truth(self):
        return truth_of(self.name, self.params)


def drawn(seed):
    """Two draws in three are within 1e-5 to 0.1 of their threshold, on either side."""
    random, names = np.random.default_rng(seed), list(FAMILIES)
    family = FAMILIES[name := names[seed % len(names)]]
    params = family.draw(random) | {"shift": 0.0}
    greatest = truth_of(name, params).greatest
    growth = random.choice([-1, 1]) * 10 ** random.uniform(-5, -1) if random.random() < 2 / 3 else random.uniform(-1, 4)
    params["shift"] = min(growth - greatest, family.highest_shift(params))
    return Case(name, params, UNITS[seed // len(names) % len(UNITS)], random)


def assert_same(found, expected):
    """The same values, in any order."""
    assert len(found) == len(expected), f"{found} in place of {expected}"
    close = abs(np.subtract.outer(found, expected)) <= AGREEMENT * (1 + abs(expected))
    assert close.any(axis=0).all() and close.any(axis=1).all(), f"{found} in place of {expected}"


def listed(spectrum, case):
    return np.repeat(spectrum.values, spectrum.multiplicities) / case.units[0]


def check_stability(case):
    verdict, truth = je.stability(case.problem), case.truth
    if verdict.stable is None:
        raise Unsettled(repr(verdict))
    assert verdict.stable == (truth.greatest < 0), f"the greatest growth is {truth.greatest}, but: {verdict}"
    essential = verdict.essential / case.units[0]
    assert essential == truth.essential or abs(essential - truth.essential) < AGREEMENT, (truth.essential, verdict)
    if truth.essential < 0 and verdict.complete:
        assert_same(listed(verdict.unstable, case), truth.eigenvalues[truth.eigenvalues.real > 0])


def check_map(case):
    """Against the oracle, against `stability` at each point, and against the map with its axes reversed."""
    family, params = FAMILIES[case.name], case.params
    others = [params[family.axis], *(family.draw(case.random)[family.axis] for _ in range(2))]
    axes = {family.axis: np.array(others), "shift": params["shift"] - np.array([0, case.random.uniform(0.01, 1)])}
    chart = je.stability_map(case.problem, axes)
    turned = je.stability_map(case.problem, {name: axes[name][::-1] for name in reversed(axes)})
    if not (chart.settled.all() and turned.settled.all()):
        raise Unsettled(repr(chart))
    assert np.array_equal(chart.counts, turned.counts[::-1, ::-1].T), (chart.counts, turned.counts)
    for index in np.ndindex(chart.counts.shape):
        there = case._replace(params=params | {name: values[i] for (name, values), i in zip(axes.items(), index)})
        verdict, growths = je.stability(there.problem), there.truth.eigenvalues.real
        assert chart.counts[index] == np.sum(growths > 0) == verdict.unstable.multiplicities.sum(), there.params
        assert chart.unstable[index] == (there.truth.greatest > 0) == (not verdict.stable), there.params
    # Points that had to be bisected, or were joined by straight lines, are only roughly neutral, as the notes say.
    for point in [curve[len(curve) // 2] for curve in chart.curves if not chart.notes]:
        growth = truth_of(case.name, params | dict(zip(axes, point))).greatest
        assert abs(growth) < 1e-5, f"the growth on the boundary at {point} is {growth}"


def _near_the_top(case):
    """A point near the eigenvalue that grows fastest, and all the eigenvalues by their distance from it."""
    lams = case.truth.eigenvalues
    centre = lams[np.argmax(lams.real - 1e-2 * abs(lams.imag))] + complex(*case.random.normal(0, 3, 2))
    return centre, lams[np.argsort(abs(lams - centre))]


def check_nearest(case):
    (centre, lams), count = _near_the_top(case), int(case.random.integers(1, 6))
    with held_warnings() as warned:
        found = je.nearest(case.problem, centre * case.units[0], count)
    if len(found) < count and warned:
        raise Unsettled(warned[0])
    assert_same(listed(found, case), lams[:count])


def check_count(case):
    """In a disk whose edge passes close to an eigenvalue."""
    (centre, lams), rank = _near_the_top(case), case.random.integers(5)
    radius = abs(lams[rank] - centre) * (1 + case.random.choice([-1, 1]) * 10 ** case.random.uniform(-5, -1))
    found = je.count(case.problem, je.Circle(centre * case.units[0], radius * case.units[0]))
    assert found == np.sum(abs(lams - centre) < radius), f"{found} within {radius} of {centre}, of {lams[:9]}"


def check_floquet(case):
    """Every point is an eigenvalue at its phase, and every eigenvalue at other phases is near a point."""
    rate, radius = case.units[0], case.random.uniform(2, 5)
    result = je.floquet_spectrum(case.problem, je.Circle(0, radius * rate))

    def bands(phase):
        return FAMILIES[case.name].bands(case.params, phase) + case.params["shift"]

    lams, phases, errors = (np.concatenate([[], *part]) for part in (result.curves, result.phases, result.errors))
    for lam, phase, error in zip(lams / rate, phases, errors / rate):
        assert abs(bands(phase) - lam).min() < error + AGREEMENT, f"{lam} is no eigenvalue at the phase {phase}"
    expected = np.concatenate([bands(phase) for phase in case.random.uniform(-np.pi, np.pi, 50)])
    for lam in expected[abs(expected) < 0.9 * radius]:
        assert abs(lams / rate - lam).min(initial=np.inf) < radius / 10, f"{lam} is on no curve"


CHECKS = {
    "stability": check_stability,
    "map": check_map,
    "nearest": check_nearest,
    "count": check_count,
    "floquet": check_floquet,
}


def questions(seed):
    """`stability`, and one of the family's others in turn. Maps and curves cost many verdicts, and are asked less."""
    others, turn = list(FAMILIES.values())[seed % len(FAMILIES)].questions, seed // len(FAMILIES)
    return [
        "stability",
        *(q for i, q in enumerate(others) if (turn % 4 == 0 if q in ("map", "floquet") else (turn + i) % 2)),
    ]


def outcome(seed, question):
    """Whether the answer is "right", "unsettled" or "wrong", and the reason."""
    try:
        with held_warnings():
            CHECKS[question](drawn(seed))
    except (Unsettled, je.ConvergenceError, je.ProblemError) as error:
        return "unsettled", str(error)
    except AssertionError as error:
        return "wrong", str(error)
    return "right", ""


def main(count=300, first=0, *only):
    tally, seconds = collections.Counter(), collections.Counter()
    for seed in range(int(first), int(first) + int(count)):
        name = list(FAMILIES)[seed % len(FAMILIES)]
        for question in questions(seed) if name in only or not only else ():
            start = time.process_time()
            kind, reason = outcome(seed, question)
            tally[name, question, kind] += 1
            seconds[name, question] += time.process_time() - start
            if reason:
                print(f"Seed {seed}, {name}, {question}: {kind}. {reason}", flush=True)
    kinds = "right", "unsettled", "wrong"
    print(f"| Family | Question | {' | '.join(kinds)} | CPU seconds |\n|{' --- |' * 6}")
    for key, spent in sorted(seconds.items()):
        print("|", " | ".join([*key, *(str(tally[(*key, kind)]) for kind in kinds), f"{spent:.0f}"]), "|")
    totals = [sum(n for key, n in tally.items() if key[2] == kind) for kind in kinds]
    print("| All | |", " | ".join(map(str, totals)), f"| {seconds.total():.0f} |")
    return int(totals[2] > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
