"""A model as a C99 header and its source."""

import re
import textwrap
from collections.abc import Iterator, Sequence

from .. import kernels
from .._exceptions import DataError, TooLargeError
from .._reduced.compiled import FUNCTIONS, INPUT_JACOBIANS, JACOBIANS, ROUGH, Compiled
from .._types import Array
from .._version import __version__
from ..kernels._tables import KIND
from .c_values import INTEGER, REAL, View
from .description import Description, printable
from .translation import Translation

SIGNATURE = "written by foliations"  # in the first lines of both files
# Numbers in the tables: 50 MB of source, for which a compiler takes a minute and a gigabyte. Budget.
_MOST_NUMBERS = 2**21
_MOST_STACK = 2**19  # bytes of stack for a call, which is all that a thread has on macOS
_LONGEST_STEM = 40  # characters. C99 tells names apart by their first 63, and _advance_input_jacobian adds 23.
_STACK_ALLOWANCE = 2048  # bytes beyond the work array in the header's estimate of the stack. Convention.
_REALS_PER_LINE = 4  # numbers on a line of a table of reals. Convention.
_INTEGERS_PER_LINE = 16  # numbers on a line of a table of integers. Convention.
_STANDARD_HEADERS = [
    "assert",
    "complex",
    "ctype",
    "errno",
    "fenv",
    "features",
    "float",
    "inttypes",
    "limits",
    "locale",
    "math",
    "signal",
    "stdarg",
    "stdbool",
    "stddef",
    "stdint",
    "stdio",
    "stdlib",
    "string",
    "time",
    "wchar",
]
_PURPOSES = {
    "encode": ("x", "z", "The reduced state of x."),
    "advance": ("z", "next", "z one step later. `next` may be `z` itself."),
    "rate": ("z", "rate", "dz/dt, whose flow over one step is advance, with any inputs held."),
    "decode": ("z", "x", "The channels at z."),
}


def require_stem(stem: str) -> None:
    if not re.fullmatch(rf"[A-Za-z][A-Za-z0-9_]{{,{_LONGEST_STEM - 1}}}", stem):
        raise DataError(
            f"path: the file's stem {stem!r:.60} is no C identifier, and every exported name starts with it. Use up to "
            f"{_LONGEST_STEM} plain letters, digits and underscores, with a letter first, as in rom."
        )
    if stem.lower() in _STANDARD_HEADERS:
        raise DataError(f"path: {stem}.h would hide the C library's own header. Choose another name, such as rom.")


def require_size(tables: Compiled) -> None:
    numbers = tables.ints.size + tables.reals.size
    stack = 8 * tables.work_size
    if numbers > _MOST_NUMBERS or stack > _MOST_STACK:
        raise TooLargeError(
            f"The model is too large to export: it holds {numbers:,} numbers and needs {stack:,} bytes of stack, where "
            f"the limits are {_MOST_NUMBERS:,} and {_MOST_STACK:,}. Fit fewer channels or modes, or a lower order, or "
            "call it through model.compiled()."
        )


def function_names(model: Description) -> list[str]:
    names = [*FUNCTIONS, *JACOBIANS, *(INPUT_JACOBIANS if model.inputs else ())]
    return [name for name in names if model.dt is not None or not name.startswith("advance")]


def header(stem: str, model: Description) -> str:
    sizes = [
        ("CHANNELS", len(model.channels), "values that decode gives"),
        ("HISTORY", model.history, "successive samples that encode takes, oldest first; z belongs to the oldest"),
        ("STATE", model.history * len(model.channels), "values in those, sample by sample"),
        ("REDUCED", len(model.coordinates), "reduced coordinates"),
        ("PHASES", len(model.rates), "phases of the forcing"),
        ("INPUTS", len(model.inputs.names), "measured inputs"),
        ("TAPS", len(model.inputs.taps), "samples of them that a step takes"),
        ("FIRST_TAP", f"({model.inputs.taps.start})", "the first of those, counted from the sample of z"),
        ("DRIVE", len(model.rates) + len(model.inputs.names) * len(model.inputs.taps), "values in `drive`"),
    ]
    time = f"in {_quoted(model.time_unit)}" if model.time_unit else "in the data's unit of time"
    if model.dt is not None:
        sizes.append(("DT", repr(model.dt), f"the step, {time}"))
    if model.rates:
        sizes.append(("FREQUENCIES", braced(model.rates), "of the forcing, in radians per unit time"))
    if model.inputs:
        sizes.append(("IDLE", braced(model.idle), "the inputs under which z = 0 is at rest"))
    codes = [
        ("OK", 0, "the result is within the range of the data"),
        ("EXTRAPOLATED", 1, "the result is doubtful: the point lies far outside that range"),
        ("FAILED", 2, "there is no result, and every value of it is NaN"),
    ]
    defines = ("\n".join(f"#define {stem}_{n} {v} /* {text} */" for n, v, text in rows) for rows in (sizes, codes))
    return "\n\n".join(
        [
            _comment(list(_introduction(model))),
            f"#ifndef {stem}_H\n#define {stem}_H",
            *defines,
            '#ifdef __cplusplus\nextern "C" {\n#endif',
            *(f"/* {_purpose(name, model)} */\n{_prototype(stem, name)};" for name in function_names(model)),
            "#ifdef __cplusplus\n}\n#endif",
            "#endif\n",
        ]
    )


def source(stem: str, model: Description) -> str:
    tables = model.tables
    translation = Translation(f"{stem}_", {"ints[KIND]": int(tables.ints[KIND])})
    drive = "drive"
    functions = []
    if model.inputs:
        drive = f"(drive ? drive : {stem}_idle_taps)"
        functions.append(_table(f"static const double {stem}_idle_taps", model.inputs.window(None)))
    for name in function_names(model):
        point, out = _arguments(name)
        arrays = [
            View(f"((long *){stem}_int_table)", INTEGER, (str(tables.ints.size),)),
            View(f"((double *){stem}_real_table)", REAL, (str(tables.reals.size),)),
            View(f"((double *){point})", REAL, ("0",)),  # the kernels take these sizes from the tables
            View(f"((double *){drive})", REAL, ("0",)),
            View("work", REAL, (str(tables.work_size),)),
            View(out, REAL, ("0",)),
        ]
        call = translation.call(getattr(kernels, name), [*arrays])[0].replace("}}, (", "}},\n        (")
        functions.append(
            f"{_prototype(stem, name)} {{\n    double work[{tables.work_size}];\n    return (int){call};\n}}"
        )
    return "\n\n".join(
        [
            f"/* The source of a model, {SIGNATURE} {__version__}. {stem}.h describes the model. */",
            f'#include "{stem}.h"\n\n#include <math.h>',
            _table(f"static const long {stem}_int_table", tables.ints),
            _table(f"static const double {stem}_real_table", tables.reals),
            translation.text,
            "\n\n".join(functions) + "\n",
        ]
    )


def _arguments(name: str) -> tuple[str, str]:
    point, out, _ = _PURPOSES[name.partition("_")[0]]
    return point, out if name in FUNCTIONS else "out"


def _prototype(stem: str, name: str) -> str:
    point, out = _arguments(name)
    return f"int {stem}_{name}(const double *{point}, const double *drive, double *{out})"


def _purpose(name: str, model: Description) -> str:
    function = name.partition("_")[0]
    if name == "rate" and model.tables.rate_error == float("inf"):
        return "No vector field could be found for this model, so this and its derivatives always fail."
    if name == "rate" and not model.tables.rate_error <= ROUGH:
        return f"dz/dt. CAUTION: its flow misses a step of advance by {model.tables.rate_error:.1%} of the state."
    if name == "encode" and model.inputs:
        return "The reduced state of x, which must be free motion. It ignores `drive`."
    if name in FUNCTIONS:
        return _PURPOSES[name][2]
    rows = "CHANNELS" if function == "decode" else "REDUCED"
    if function == "encode":
        by = "x"
        columns = "STATE"
    elif name in INPUT_JACOBIANS:
        by = "`drive`"
        columns = "DRIVE"
    else:
        by = "z"
        columns = "REDUCED"
    return f"The derivative of {function} by {by}: {rows} rows of {columns} values."


def _introduction(model: Description) -> Iterator[str]:
    yield f"A reduced order model, {SIGNATURE} {__version__}: {_quoted(model.title)}."
    yield ""
    yield "It is C99, needs only libm, allocates nothing and keeps no state, so any thread may call it."
    yield f"A call takes about {8 * model.tables.work_size + _STACK_ALLOWANCE:,} bytes of stack. Each returns a status."
    if model.rates:
        yield "`drive` holds the forcing's phases in radians, at the sample of z. Each grows at its frequency."
        yield "It must not be NULL."
    elif model.inputs:
        yield "For z at sample k, `drive` holds all the inputs at k + FIRST_TAP, then at the next sample, and so on."
        yield "NULL stands for inputs that are IDLE throughout."
    else:
        yield "The model is unforced, so `drive` is not read, and may be NULL."
    yield from _listed("Channels", model.channels, model.units)
    yield from _listed("Inputs", model.inputs.names, model.inputs.units)
    yield from ("", "Reduced coordinates:", *(f"  {k}  {text}" for k, text in enumerate(model.coordinates)))
    yield from _listed("Notes", model.notes, ())
    yield from _listed("Warnings of the fit", model.warnings, ())


def _listed(title: str, names: Sequence[str], units: Sequence[str]) -> Iterator[str]:
    if names:
        yield from ("", f"{title}:")
    for k, name in enumerate(names):
        yield f"  {k}  {_quoted(name)}" + (f" in {_quoted(units[k])}" if units and units[k] else "")


def _quoted(text: str) -> str:
    """Quote a user's text so that it is safe in a C comment.

    It cannot end the comment, open another or form a trigraph, and the closing quote keeps a backslash from continuing
    the line.
    """
    return '"' + re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable(text)) + '"'


def _comment(lines: list[str]) -> str:
    return "\n".join(["/*", *(f" * {line}".rstrip() for line in lines), " */"])


def braced(values: Sequence[float]) -> str:
    return "{" + ", ".join(map(repr, values)) + "}"


def _table(declaration: str, values: Array) -> str:
    numbers = [repr(value).replace("inf", "HUGE_VAL") for value in values.tolist()]
    count = _REALS_PER_LINE if values.dtype.kind == "f" else _INTEGERS_PER_LINE
    rows = ",\n".join(", ".join(numbers[k : k + count]) for k in range(0, len(numbers), count))
    return f"{declaration}[{len(numbers)}] = {{\n{textwrap.indent(rows, '    ')}\n}};"
