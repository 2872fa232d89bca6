"""The commands' options and help."""

import re
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any, NoReturn

from .._methods.request import ENCODERS
from .._version import __version__
from . import values

_EXAMPLES = """examples:
  foliations demo hammer
  foliations fit hammer.csv --modes all
  foliations spectrum decay*.csv
  foliations fit decay*.csv -o model.npz --report report.html
  foliations backbone model.npz > backbone.csv
  foliations response model.npz --measured 31.5Hz:2.1 --scale 2 > response.csv
  foliations predict model.npz decay9.csv > prediction.csv
  foliations export model.npz rom.c
  foliations compare before.npz after.npz --report changes.html

Frequencies are in radians per unit of the files' time. Columns, channels and
modes are numbered from 0, and 42Hz names a mode too. Each command has its own
--help."""


class UsageError(Exception):
    """The command line itself is wrong."""


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation would break when an option is added
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1:5 and -1,2 are values

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="foliations",
        description="Reduced order models of nonlinear vibrations from recordings.",
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"foliations {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        made = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        made.add_argument("-q", "--quiet", action="store_true", help="show only results, warnings and errors")
        made.add_argument("--threads", type=int, metavar="N", help="the most threads to use")
        return made

    demo = command("demo", "identify a simulated system")
    demo.add_argument(
        "system",
        nargs="?",
        choices=("shaw-pierre", "hammer"),
        default="shaw-pierre",
        help="the forced Shaw-Pierre oscillator (default), or the raw record of a hammer test",
    )
    _outputs(demo)

    spectrum = command("spectrum", "list the modes in recordings")
    _reading(spectrum, forcing=True)
    _state(spectrum.add_argument_group("the state"))

    fit = command("fit", "identify a model from recordings")
    _outputs(fit)
    _reading(fit, forcing=True)
    _fitting(fit)
    _curve(fit)

    backbone = command("backbone", "write frequency and damping against amplitude as CSV")
    backbone.add_argument("model", metavar="MODEL", help="a file written by fit")
    group = _curve(backbone)
    group.add_argument(
        "--amplitudes",
        type=values.amplitudes,
        metavar="LIST",
        help="RMS amplitudes, as 0,0.1,0.2 or START:STOP:COUNT (default: the range that the data support)",
    )
    group.add_argument(
        "--mode",
        type=values.mode_or_all,
        metavar="MODE",
        help="one of the model's modes, as 0 or 42Hz (default: the first); 'all' adds the column mode",
    )
    group.add_argument("--hertz", action="store_true", help="add the columns peak, hertz and decay_rate")

    response = command("response", "write the steady response to a harmonic force as CSV")
    response.add_argument("model", metavar="MODEL", help="a file written by fit")
    add = response.add_mutually_exclusive_group(required=True).add_argument
    add(
        "--force",
        type=values.numbers,
        metavar="LIST",
        help="the amplitude of each input, or what is added to the rate of each channel, as 0,0,0.01,0",
    )
    add(
        "--measured",
        type=values.points,
        metavar="POINTS",
        help="find the force from steady points FREQUENCY:RMS, as 31.5Hz:2.1,32Hz:4",
    )
    add = response.add_argument
    add("--scale", type=values.number, default=1.0, metavar="FACTOR", help="multiply that force")
    add("--mode", type=values.mode, metavar="MODE", help="one of the model's modes, as 0 or 42Hz (default: the first)")
    add("--channel", metavar="NAME", help="measure amplitude in this channel, or in 'all', as for backbone")
    add("--at", type=values.numbers, metavar="VALUE", help="the parameter's value, for a model that has one")

    predict = command("predict", "write each run's prediction from its start as CSV")
    predict.add_argument("model", metavar="MODEL", help="a file written by fit")
    predict.add_argument("--steps", type=int, metavar="N", help="how far to predict (default: as far as recorded)")
    predict.add_argument("--at", type=values.numbers, metavar="VALUE", help="the parameter, if all runs share it")
    predict.add_argument(
        "--history", type=int, metavar="N", help="samples that give the state (default: 1, or two periods if noisy)"
    )
    _reading(predict, forcing=False)

    export = command("export", "write a model as C source or as an FMU, or its modal table")
    export.add_argument("model", metavar="MODEL", help="a file written by fit")
    export.add_argument(
        "target", metavar="FILE", help="rom.c, which also writes rom.h; rom.fmu; modes.csv or modes.uff"
    )
    export.add_argument("--at", type=values.numbers, metavar="VALUE", help="the parameter's value, if it has one")

    compare = command("compare", "pair the modes of two tests, and list what has changed")
    compare.add_argument("first", metavar="MODEL", help="a file written by fit")
    compare.add_argument("second", metavar="OTHER", help="another, whose changes from the first are listed")
    compare.add_argument("--report", metavar="HTML", help="also write a page that overlays their backbones and shapes")
    compare.add_argument("--channel", metavar="NAME", help="measure the backbones' amplitude in this channel")
    compare.add_argument("--at", type=values.numbers, metavar="VALUE", help="the parameter, for models that have one")
    return parser


def _outputs(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="MODEL", help="save the model to this .npz file")
    parser.add_argument("--report", metavar="HTML", help="write a self-contained report")


def _reading(parser: ArgumentParser, forcing: bool) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="text, xlsx, lvm, tdms, uff, wav, npy, npz, mat or h5")
    add = parser.add_argument_group("reading", "A COLUMN is a name, or a number counted from 0.").add_argument
    add("--channels", type=values.names, metavar="COLUMNS", help="the signals, as x,v or 1,2 (default: all)")
    add("--inputs", type=values.names, metavar="COLUMNS", help="the measured excitation, such as a shaker's force")
    add("--time", type=values.time_column, metavar="COLUMN", help="the times, or 'none' to ignore them")
    add("--dt", type=values.number, metavar="STEP", help="the time between samples, if no column gives it")
    add(
        "--run",
        type=values.run_column,
        metavar="COLUMN",
        help="what tells the runs in one file apart; for TDMS groups and UFF records, 'each' or 'none'",
    )
    add("--window", type=values.window, metavar="START:STOP", help="keep these times; either end may be left out")
    add("--gaps", choices=("error", "split"), default="error", help="refuse missing samples, or cut runs at them")
    add("--resample", action="store_true", help="interpolate uneven or unequal sampling to one step")
    add("--variable", type=values.names, metavar="NAMES", help="the arrays, sheets or TDMS groups to take")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', if the file does not show which")
    add("--encoding", metavar="NAME", help="the code page of a text file, such as cp1251")
    add = parser.add_argument_group("forcing and parameters").add_argument
    if forcing:
        add(
            "--forcing-frequency",
            type=values.frequencies,
            metavar="FREQUENCY",
            help="up to three, as 12Hz,7Hz; a bare number is in radians per unit time",
        )
    add(
        "--phase",
        type=values.numbers,
        metavar="RADIANS",
        help="the forcing phase at time 0 (default 0): one, or one a run as 0,1.5; for two frequencies 0:1,1.5:2",
    )
    add(
        "--parameter",
        type=values.parameters,
        metavar="VALUES",
        help="each run's constant parameter, as 1,2,3 (for two, 1:5,2:6,3:5), or the names of its columns",
    )


def _state(group: Any) -> None:
    add = group.add_argument
    add("--delays", type=int, metavar="N", help="delayed copies of each channel (default: as needed, unseen)")
    add("--lag", type=int, metavar="N", help="samples between the copies")
    add("--harmonics", type=values.counts, metavar="N", help="of the forcing; or one limit a frequency, as 5,3")


def _fitting(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("fitting", "Sizes that are left out are chosen from the data.")
    add = group.add_argument
    add(
        "--modes",
        type=values.modes,
        metavar="MODES",
        help="the modes to keep: 0,1 or 42Hz or all (default: the slowest)",
    )
    add(
        "--near",
        type=values.frequencies,
        metavar="FREQUENCY",
        help="keep the modes nearest these, as 80Hz,1.2kHz; a bare number is in radians per unit time",
    )
    add("--order", type=int, metavar="N", help="the polynomials' degree")
    _state(group)
    add("--encoder", choices=ENCODERS, default="auto", help="its kind")
    add("--loss", choices=("auto", "step", "trajectory"), default="auto", help="trajectory suits sensor noise")
    add("--uncertainty", action="store_true", help="resample the fit, so that the backbone can have bands")
    add("--checkpoint", metavar="FILE", help="keep the fit so far here; the same command resumes from it")
    add("--scheduler", metavar="ADDRESS", help="pass over the data on this Dask cluster, as tcp://host:8786")


def _curve(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("the backbone")
    add = group.add_argument
    add(
        "--channel",
        metavar="NAME",
        help="measure amplitude in one of the model's channels, by name or number, or in 'all' "
        "(default: all if they are a state, else the first that shows the modes)",
    )
    add("--confidence", type=values.confidence, metavar="LEVEL", help="give bands at this level, such as 0.95")
    add("--at", type=values.numbers, metavar="VALUE", help="the parameter's value, for a model that has one")
    return group
