"""A few seeds of the differential trials. `trials.py` runs any number."""

import pytest
from families import FAMILIES
from trials import CHECKS, drawn, outcome, questions


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(FAMILIES), 2 * len(FAMILIES)))
def test_one_problem_of_each_family(seed):
    for question in questions(seed):
        assert outcome(seed, question) == ("right", "")


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "question"), [(10, "map"), (19, "floquet")])
def test_the_costly_questions(seed, question):
    assert outcome(seed, question) == ("right", "")


def test_an_answer_that_contradicts_the_oracle_is_wrong(monkeypatch):
    case = drawn(0)
    CHECKS["stability"](case)
    shifted = case.problem.with_params(shift=case.params["shift"] - 2 * case.truth.greatest)
    monkeypatch.setattr("trials.problem_of", lambda *_: shifted)
    assert outcome(0, "stability")[0] == "wrong"


@pytest.mark.slow
def test_a_regular_end_is_not_called_singular_for_its_rounding():
    assert outcome(144, "count") == ("right", "")
