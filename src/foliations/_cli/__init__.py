"""The `foliations` command. This file imports nothing slow, so that Ctrl-C is handled from the start."""

import os
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 0, 1 for bad input, 2 for bad usage, or 130 if interrupted."""
    with ExitStack() as stack:
        # A KeyboardInterrupt inside an import can come out as any other error, and there is nothing to clean up yet.
        with suppress(ValueError):  # only the main thread may handle signals
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, _leave))
        from .run import run
    return run(arguments)


def _leave(*_: object) -> None:
    print("foliations: error: Interrupted.", file=sys.stderr, flush=True)
    os._exit(130)
