"""Large arrays that are replaced at every update, without asking the system for memory each time.

The first touch of fresh memory costs about as much as the update of a batch of factors.
"""

import math
import weakref
from collections import deque

import numpy as np

_LEAST_ENTRIES, _MOST_ENTRIES = 2**17, 2**23
# An update frees two factors and two rows. At most 256 MB are ever held here.
_spares: deque[np.ndarray] = deque(maxlen=4)


def empty(shape: tuple[int, ...]) -> np.ndarray:
    """`np.empty`. Its memory is used again only once no array or tensor refers to it."""
    entries = math.prod(shape)
    if not _LEAST_ENTRIES <= entries <= _MOST_ENTRIES:
        return np.empty(shape)
    memory = _spare(entries)
    # Through a buffer, so that every view of `flat` keeps `flat` itself alive.
    flat = np.frombuffer(memory.data)
    weakref.finalize(flat, _spares.append, memory)
    return flat.reshape(shape)


def _spare(entries: int) -> np.ndarray:
    for _ in range(len(_spares)):
        try:
            memory = _spares.popleft()
        except IndexError:  # another thread took it
            break
        if memory.size == entries:
            return memory
        _spares.append(memory)
    return np.empty(entries)
