"""Warnings that users can filter by class."""


class MisfitWarning(UserWarning):
    """The rewards contradict what the stop rule assumes."""


BINARY_REWARDS = (
    "the rewards are all 0 or 1, so their scatter is taken to be 1/2, the most that it can be: "
    "intervals are wide where successes are rare, and a posterior probability is only rough; for "
    "a proved error rate among listed candidates, use ModelFreeBest with bounds=(0, 1)"
)
