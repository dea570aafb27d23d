"""Bayes factors in words, on the scale of Huang (2008, section 2.4)."""

import math

DECISIVE = 150
_SCALE = ((3, "not worth more than a bare mention"), (12, "positive"), (DECISIVE, "strong"))
BEST, UNDECIDED = "best", "undecided"


def is_undecided(difference: float, error: float) -> bool:
    """Whether a difference is within two standard errors of zero, or its error is unknown."""
    return not abs(difference) > 2 * error


def verdict(log_bayes_factor: float, mcse: float) -> str:
    """The strength of the evidence, whichever model it favours."""
    if is_undecided(log_bayes_factor, mcse):
        return UNDECIDED
    return next((words for most, words in _SCALE if abs(log_bayes_factor) <= math.log(most)), "decisive")
