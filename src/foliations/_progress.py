"""Messages for a person at a terminal. Everything here is silent elsewhere."""

import shutil
import sys
import time
from contextlib import AbstractContextManager
from typing import Any

from numba.core import event

_PATIENCE = 1.0  # seconds before a fit counts as long


def _terminal() -> bool:
    return sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty()


class _FirstCompilation(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and _terminal():
            print("foliations: compiling kernels for this machine, once", file=sys.stderr, flush=True)
        self.said = True

    def on_end(self, event: Any) -> None:
        pass


_LISTENER = _FirstCompilation()


def announce_compilation() -> AbstractContextManager[Any]:
    """Say so if a kernel is compiled, as opposed to loaded from the cache."""
    return event.install_listener("numba:compile", _LISTENER)  # type: ignore[no-any-return]


class Progress:
    """One line on standard error that rewrites itself."""

    def __init__(self, enabled: bool | None = None) -> None:
        self._terminal = _terminal()
        self._enabled = self._terminal if enabled is None else enabled
        self._quiet_until = time.monotonic() + (_PATIENCE if enabled is None else 0.0)
        self._shown = False

    def show(self, text: str) -> None:
        if self._enabled and time.monotonic() >= self._quiet_until:
            if self._terminal:
                text = f"\r\033[K{text[: shutil.get_terminal_size().columns - 1]}"
                self._shown = True
            print(text, end="" if self._terminal else "\n", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._shown:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
            self._shown = False
