"""Warnings that users can filter by class."""


class MisfitWarning(UserWarning):
    """The rewards contradict what the stop rule assumes, or an answer that it has certified.

    Examples:
        >>> import warnings
        >>> import torchband as tb
        >>> study = tb.Study({"page": ["old", "new"]}, "sale", epsilon=0.01)
        >>> with warnings.catch_warnings(action="error", category=tb.MisfitWarning):
        ...     study.tell({"page": ["old", "new"] * 5, "sale": [0, 1] * 5})
        Traceback (most recent call last):
        torchband._base.warnings.MisfitWarning: the results are all 0 or 1, ...
    """


BINARY_REWARDS = (
    "the rewards are all 0 or 1, so their scatter is taken to be 1/2, the most that it can be: "
    "intervals are wide where successes are rare, and a posterior probability is only rough; for "
    "a proved error rate among listed candidates, use ModelFreeBest with bounds=(0, 1)"
)
