"""Messages for a person at a terminal. Everything here is silent elsewhere."""

import shutil
import sys
import time
from functools import cache

_PATIENCE = 1.0  # seconds before a fit counts as long, and shows its progress unasked. Convention.


def _terminal() -> bool:
    return sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty()


@cache
def announce_compilation() -> None:
    """Say once that kernels are being compiled."""
    if _terminal():
        print("foliations: compiling kernels for this machine, once", file=sys.stderr, flush=True)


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
