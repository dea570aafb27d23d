"""Warnings point at the user's line."""

import pytest

import zoo
from zoo.reporting.notices import kept_warnings
from zoo.warning import warn


def test_a_warning_that_was_kept_and_given_again_still_points_at_the_caller():
    texts = []
    with pytest.warns(zoo.ReliabilityWarning) as caught, kept_warnings(texts, "first: "):
        warn("too few draws")
    assert texts == ["first: too few draws"]
    assert [item.filename for item in caught] == [__file__]
