"""Warnings that users can filter by class."""


class MisfitWarning(UserWarning):
    """The rewards contradict what the stop rule assumes."""


BINARY_REWARDS = (
    "the rewards are all 0 or 1, so the noise is not Gaussian, and its size is taken to be 1/2, "
    "which is safe but slow; among arms, ModelFreeBest with bounds=(0, 1) stops sooner"
)
