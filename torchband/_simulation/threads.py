"""Gives threads a count of torch threads of their own.

`torch.set_num_threads` sets the caller's count, and also the default that every new thread takes
when it first uses torch. So that default is put back at once, from a thread that then ends.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

_DEFAULT_IS_CHANGING = threading.Lock()


def own_count() -> int:
    with _DEFAULT_IS_CHANGING:
        return torch.get_num_threads()


def set_own_count(count: int) -> None:
    with _DEFAULT_IS_CHANGING:
        torch.get_num_threads()  # or torch would initialise this thread later, and undo the change
        default = _in_new_thread(torch.get_num_threads)
        torch.set_num_threads(count)
        _in_new_thread(torch.set_num_threads, default)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch's own operations on the calling thread for a while."""
    count = own_count()
    set_own_count(1)
    try:
        yield
    finally:
        set_own_count(count)


def _in_new_thread(function: Callable[..., Any], *arguments: object) -> Any:
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()
