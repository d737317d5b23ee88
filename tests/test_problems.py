"""The comparison on which the tests of solvers, ranks and restarts rest can fail."""

import numpy as np
import pytest
from problems import difference


def solution(field=(1.0, 2.0), column=(np.nan, 4.0)):
    return {"outflow.top.w": np.array(column)}, {"u": np.ones(2), "p": np.array(field)}


def test_the_worst_difference_is_found():
    assert difference(solution(), solution())[0] == 0
    assert difference(solution(), solution(field=(1, 3))) == (0.5, "p")
    assert difference(solution(), solution(column=(np.nan, 5))) == (0.25, "the column outflow")
    assert difference(solution(field=(0, 0)), solution()) == (2, "p")


@pytest.mark.parametrize(
    "broken",
    [
        solution(field=(np.nan, np.nan)),
        solution(field=(1, np.inf)),
        solution(column=(np.nan, np.nan)),
        solution(column=(0,)),
        ({}, {}),
    ],
)
def test_what_is_not_finite_or_not_there_agrees_with_nothing(broken):
    with pytest.raises(AssertionError):
        difference(broken, broken)
