"""What the command says: results on standard output, everything else on standard error."""

import csv
import io
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .._exceptions import FoliationWarning
from .._text import csv_line, printable

# The library's messages name its Python arguments. Here they are options.
_PHRASES = {
    r"`gaps='split'`|gaps='split'": "--gaps split",
    r"`time=False`": "--time none",
    r"`run=True`": "--run each",
    r"`run=False`": "--run none",
    r"`resample=True`": "--resample",
    r"`(dt|time|run|channels|window|variable|decimal|encoding|parameter|phase|resample|inputs)`": r"--\1",
    r"`?\bforcing_frequency\b`?": "--forcing-frequency",
    r"\bmodes=\((\d+(?:, \d+)*),?\)": lambda match: "--modes " + match[1].replace(" ", ""),
    r"\b(modes?|order|harmonics|delays|lag|channel|encoder|loss)=": r"--\1 ",
    r"^near and modes": "--near and --modes",
    r"^near\b": "--near",
    r"identify\(data, uncertainty=True\)": "foliations fit --uncertainty",
    r"Call data\.embed\(\) with more delays": "Raise --delays",
    r"pass data\.embed\(\)": "pass --delays 5",
    r"Check model\.errors\(data\)": "Check the errors with --report",
    r"model\.calibrate(\(frequency, amplitude\))?": "--measured",
    r"^(force|inputs)\b": r"--\1",
    r"See normal_form": "See the normal form with --report",
    r"(?s):\nmode .*": ". The command 'foliations spectrum' lists the modes.",
}


class Console:
    def __init__(self) -> None:
        self.quiet = False
        self.warnings: list[str] = []

    def say(self, text: str) -> None:
        if not self.quiet:
            _line(text)

    def warn(self, message: Any, *_: Any, **__: Any) -> None:
        text = in_options(str(message))
        if text not in self.warnings:
            self.warnings.append(text)
            _line(f"warning: {text}")

    def fail(self, message: str, status: int) -> int:
        _line(f"error: {in_options(message)}")
        return status

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Show each warning once as a plain line, and keep it for the report."""
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # a name may lie outside the console's code page
        with warnings.catch_warnings():
            warnings.simplefilter("always", FoliationWarning)
            warnings.showwarning = self.warn
            yield


def in_options(message: str) -> str:
    for phrase, option in _PHRASES.items():
        message = re.sub(phrase, option, message)  # type: ignore[call-overload]
    return message


def write_csv(header: Sequence[str], rows: Iterable[Sequence[float]]) -> None:
    """Write a table of numbers to standard output."""
    sys.stdout.write(csv_line(header))
    csv.writer(sys.stdout, lineterminator="\n").writerows([f"{value:.15g}" for value in row] for row in rows)


def _line(text: str) -> None:
    clear = "\r\033[K" if sys.stderr.isatty() else ""  # a line of progress may be showing
    print(f"{clear}foliations: {printable(text)}", file=sys.stderr, flush=True)
