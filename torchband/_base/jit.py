"""Keeps compiled kernels on disk, for as long as their sources and their files are unchanged.

Numba watches only the file that holds a cached function, and pip leaves its cache behind. So a
checksum is kept beside that cache, of its files and of every source in the function's folder.
Compiled code must therefore read no constant from elsewhere: it is given those as arguments.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit, typeof

# Kernels allocate nothing, so they can do without reference counts.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def _checksum(paths: Iterable[Path], start: bytes = b"") -> bytes:
    digest = hashlib.sha256(start)
    for path in sorted(paths):
        digest.update(path.read_bytes())
    return digest.digest()


class CachedFunction:
    """A function that Python calls, compiled for each type of arguments on first use."""

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(inspect.getfile(function))
        self._name = f"{source.stem}.{function.__qualname__}"
        self._sources = _checksum([*source.parent.glob("*.py"), Path(__file__)])
        self._folder: Path | None = None
        try:
            self.compiled = njit(cache=True, **OPTIONS)(function)
            self._folder = Path(self.compiled.stats.cache_path)
            self._discard_unless_sealed(self._folder)
        except (RuntimeError, OSError):  # there is no folder that may be written to
            self.compiled = njit(**OPTIONS)(function)
            self._folder = None

    def prepare(self, *arguments: Any) -> None:
        """Compile for arguments like these, or load that from disk. It must precede a call."""
        compilations = self.compiled.stats.cache_misses.total()
        # If the disk refuses the compiled kernel, it is still in memory.
        with suppress(OSError):
            self.compiled.compile(tuple(map(typeof, arguments)))
            if self._folder and self.compiled.stats.cache_misses.total() > compilations:
                self._seal(self._folder).write_bytes(self._expected_seal(self._folder))

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    def _discard_unless_sealed(self, folder: Path) -> None:
        with suppress(OSError):
            if self._seal(folder).read_bytes() == self._expected_seal(folder):
                return
        for path in self._files(folder):
            path.unlink(missing_ok=True)

    def _expected_seal(self, folder: Path) -> bytes:
        return _checksum(self._files(folder), self._sources)

    def _files(self, folder: Path) -> list[Path]:
        return list(folder.glob(f"{self._name}-*.nb[ic]"))

    def _seal(self, folder: Path) -> Path:
        return folder / f"{self._name}.checksum"
