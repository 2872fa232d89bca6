"""The files in which Numba keeps compiled kernels."""

import io
import pickletools
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any


@cache
def discard_if_damaged(folder: str) -> None:
    """Empty the cache if a crash or a full disk has damaged a file, on which Numba would raise in every process."""
    files = list(Path(folder).glob("*.nb[ic]"))
    if all(map(_is_whole, files)):
        return
    for file in files:
        with suppress(OSError):
            file.unlink()


def _is_whole(file: Path) -> bool:
    """Whether the file holds complete pickles: one in a data file, and two in an index.

    They are only parsed, which takes a tenth of a millisecond.
    """
    try:
        stream = io.BytesIO(file.read_bytes())
        for _ in range(2 if file.suffix == ".nbi" else 1):
            list(pickletools.genops(stream))
    except ValueError:
        return False
    except OSError:  # another process has just removed it
        return True
    return not stream.read(1)


def cache_folder(kernel: Any) -> str | None:
    """Return the folder of the kernel's cache, or None if no folder is writable or the JIT is off."""
    return kernel.stats.cache_path if hasattr(kernel, "stats") else None


def is_cached(kernel: Any) -> bool:
    """Whether there is an index for this kernel that is newer than its source."""
    source = Path(kernel.py_func.__code__.co_filename)
    folder = cache_folder(kernel)
    with suppress(OSError):
        indices = Path(folder).glob(f"{source.stem}.{kernel.__name__}-*.nbi") if folder else []
        return any(index.stat().st_mtime >= source.stat().st_mtime for index in indices)
    return False
