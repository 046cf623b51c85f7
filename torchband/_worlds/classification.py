"""A labelled data set, replayed as a contextual bandit."""

import numpy as np
import torch
from torch import Tensor

from torchband._actions.arms import uniform_index
from torchband._base import checks, labelled
from torchband._worlds.protocol import Bandit, State


class ClassificationBandit(Bandit):
    """Each round draws a row. Each class is an arm, and the right one pays 1 and the others 0.

    Each class has a ridge fit of its own, as in the disjoint model of Li, Chu, Langford and
    Schapire (WWW 2010), so a round costs O(Kd²) for K classes. Regret counts the mistakes. There
    is no true θ, so `run.theta`, `run.mse` and `run.mse_stderr` are None, and no stop rule applies.
    `run.estimate` is (trials, K, d).

    Args:
        x: (n, d), the rows, drawn with replacement. No intercept is added, and nothing is scaled.
        labels: (n,), the class of each row, as words or whole numbers.

    Attributes:
        classes: the distinct labels, sorted. Arm k is `classes[k]`.

    Raises:
        ValueError: if a label is missing or fractional, or there are fewer than two classes.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.ClassificationBandit([[1, 0], [0, 1], [0, 2]], ["cat", "dog", "dog"])
        >>> bandit.classes
        ('cat', 'dog')
        >>> tb.simulate(bandit, tb.LinUCB(), rounds=50, trials=20).estimate.shape
        torch.Size([20, 2, 2])
    """

    noise = "bernoulli"

    def __init__(self, x: checks.ArrayLike, labels: checks.ArrayLike) -> None:
        self.x = checks.real_tensor("x", x, dtype=torch.float64).detach().cpu().clone()
        if self.x.ndim != 2 or 0 in self.x.shape:
            raise ValueError(f"x must have shape (n, d), got {tuple(self.x.shape)}")
        self.classes, self._class_of_row = _coded(labels, len(self.x))
        labelled.warn_of_reordered_rows(x=x, labels=labels)

    @property
    def dim(self) -> int:
        """The number of features in a row, d."""
        return self.x.shape[1]

    def init(self, trials: Tensor, normals: Tensor) -> State:
        return {"class_of_row": self._class_of_row.unsqueeze(0).to(normals.device)}

    def true_means(self, state: State) -> Tensor:
        labels = state["class_of_row"]
        return labels.unsqueeze(-1) == torch.arange(len(self.classes), device=labels.device)

    def offer(self, state: State, uniform: Tensor) -> Tensor:
        return uniform_index(uniform, len(self.x))

    def __repr__(self) -> str:
        sizes = f"{len(self.x)} rows, {len(self.classes)} classes"
        return f"ClassificationBandit(dim={self.dim}, {sizes})"


def _coded(labels: checks.ArrayLike, rows: int) -> tuple[tuple[object, ...], Tensor]:
    """The sorted classes, and the index among them of each label."""
    if np.ma.is_masked(labels):
        raise ValueError(f"labels must have no masked entries, got {np.ma.count_masked(labels)}")
    # As objects, since NumPy would turn a NaN among words into the word "nan".
    array = np.asarray(labels.tolist() if isinstance(labels, Tensor) else labels, dtype=object)
    if array.shape != (rows,):
        raise ValueError(f"labels must have shape ({rows},), one for each row, got {array.shape}")
    values = [label.item() if hasattr(label, "item") else label for label in array]
    for index, label in enumerate(values):
        is_whole = isinstance(label, int) or (isinstance(label, float) and label.is_integer())
        if not (is_whole or isinstance(label, str | bytes)):
            raise ValueError(
                f"labels must be words or whole numbers, got {label!r} at index {index}"
            )
    classes = sorted(set(values), key=lambda label: (isinstance(label, str), label))
    if len(classes) < 2:
        raise ValueError(f"labels must hold at least two classes, got only {classes[0]!r}")
    code = {label: index for index, label in enumerate(classes)}
    return tuple(classes), torch.tensor([code[label] for label in values], device="cpu")
