"""Running one command, and turning what stops it into a line and an exit status."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from .._exceptions import DataError, ModelFileError
from .._threads import limited
from . import commands
from .console import Console
from .parser import UsageError, build_parser


def run(arguments: Sequence[str] | None) -> int:
    atexit.register(gc.freeze)  # or Python would search all of the compiler's objects for cycles before it leaves
    console = Console()
    parser = build_parser()
    try:
        options = parser.parse_args(arguments)
        if options.command is None:
            parser.print_help(sys.stderr)
            return 2
        console.quiet = options.quiet
        with console.listening(), limited(options.threads):
            getattr(commands, options.command)(options, console)
        sys.stdout.flush()
    except SystemExit as stop:  # after --help or --version
        return int(stop.code or 0)
    except UsageError as error:
        return console.fail(str(error), 2)
    except (DataError, ModelFileError) as error:
        return console.fail(str(error), 1)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again on exit
        return 141  # 128 + SIGPIPE, as a shell reports it
    except OSError as error:
        return console.fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), 1)
    except MemoryError:
        return console.fail("Out of memory. Lower --order, or save the data as .npy, which stays on disk.", 1)
    except KeyboardInterrupt:
        return console.fail("Interrupted.", 130)
    return 0
