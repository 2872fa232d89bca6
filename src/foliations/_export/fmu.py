"""A model as a co-simulation unit of the Functional Mock-up Interface 2.0, with its sources and one binary."""

import hashlib
import io
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from importlib.resources import files
from pathlib import Path
from string import Template
from xml.etree import ElementTree as xml

from .._data.units import seconds_in
from .._exceptions import DataError
from .._version import __version__
from .c_source import braced, header, source
from .description import Description, printable

_PLATFORMS = {"win32": ("win", ".dll"), "darwin": ("darwin", ".dylib")}  # FMI 2.0 calls any other linux
_COMPILERS = ("cc", "gcc", "clang")
_ERROR_CHARACTERS = 400  # the last characters of a failed compiler's output that the error quotes. Convention.
_DEFAULT_STEPS = 1000  # steps of the model in the unit's default experiment. Convention.


def find_compiler() -> list[str]:
    """Return the command of a C compiler: that in the environment variable CC, or else the first that is found."""
    given = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    for command in [given] if given else [[name] for name in _COMPILERS]:
        if shutil.which(command[0]):
            return command
    tried = f"CC names {given[0]!r}, which was not found" if given else f"none of {', '.join(_COMPILERS)} was found"
    raise DataError(
        f"An FMU holds a binary, which needs a C compiler, and {tried}. Install gcc or clang, or set CC to such a "
        "compiler. Export to .c needs none."
    )


def unit(stem: str, model: Description, compiler: list[str]) -> bytes:
    assert model.dt is not None
    sources = {f"{stem}.h": header(stem, model), f"{stem}.c": source(stem, model)}
    guid = str(uuid.UUID(bytes=hashlib.sha256("".join(sources.values()).encode()).digest()[:16]))
    seconds = model.dt * seconds_in(model.time_unit)
    sources[f"{stem}_fmi.c"] = Template(files(__package__).joinpath("fmu_wrapper.c").read_text("utf-8")).substitute(
        stem=stem,
        guid=guid,
        seconds=repr(seconds),
        kept=len(model.inputs.taps) + max(-model.inputs.taps.stop, 0),
        idle=braced([*model.idle, 0.0]),  # C has no empty arrays
        rotation=braced([*(rate * model.dt for rate in model.rates), 0.0]),
    )
    system, suffix = _PLATFORMS.get(sys.platform, ("linux", ".so"))
    members = {f"sources/{name}": text.encode() for name, text in sources.items()}
    members["modelDescription.xml"] = _description(stem, model, guid, seconds, list(sources)[1:])
    members[f"binaries/{system}{sys.maxsize.bit_length() + 1}/{stem}{suffix}"] = _binary(compiler, sources, suffix)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as writer:
        for name, content in members.items():
            writer.writestr(name, content)
    return archive.getvalue()


def _binary(compiler: list[str], sources: dict[str, str], suffix: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, "utf-8")
        library = Path(folder, f"unit{suffix}")
        # Hidden names let two units of one stem share a process.
        options = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-o", str(library)]
        inputs = [str(Path(folder, name)) for name in sources if name.endswith(".c")]
        result = subprocess.run([*compiler, *options, *inputs, "-lm"], capture_output=True, text=True, errors="replace")
        if result.returncode or not library.exists():
            output = result.stderr.strip()[-_ERROR_CHARACTERS:]
            raise DataError(
                f"The C compiler {compiler[0]!r} could not build the FMU's binary: {output!r}. "
                "Set CC to gcc or clang, or export to .c and build that yourself."
            )
        return library.read_bytes()


def _description(stem: str, model: Description, guid: str, seconds: float, sources: list[str]) -> bytes:
    lag = max(model.inputs.taps.stop, 0)
    description = printable(model.title)
    if lag:
        description += f". The outputs lag the inputs by {lag} steps."
    root = xml.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=stem,
        guid=guid,
        description=description,
        generationTool=f"foliations {__version__}",
        variableNamingConvention="flat",
    )
    abilities = ("canHandleVariableCommunicationStepSize", "canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate")
    interface = xml.SubElement(root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=stem)
    listed = xml.SubElement(interface, "SourceFiles")
    for name in sources:
        xml.SubElement(listed, "File", name=name)
    variables = _variables(model)
    if units := sorted({value["unit"] for _, value in variables if "unit" in value}):
        definitions = xml.SubElement(root, "UnitDefinitions")
        for name in units:
            xml.SubElement(definitions, "Unit", name=name)
    xml.SubElement(
        root, "DefaultExperiment", startTime="0", stopTime=repr(_DEFAULT_STEPS * seconds), stepSize=repr(seconds)
    )
    scalars = xml.SubElement(root, "ModelVariables")
    for reference, (attributes, value) in enumerate(variables):
        scalar = xml.SubElement(scalars, "ScalarVariable", attributes, valueReference=str(reference))
        xml.SubElement(scalar, "Real", value)
    structure = xml.SubElement(root, "ModelStructure")
    # No output follows an input at once, so the unit closes no algebraic loop.
    for kind, known in (("Outputs", {"dependencies": ""}), ("InitialUnknowns", {})):
        unknowns = xml.SubElement(structure, kind)
        for k in range(len(model.channels)):
            xml.SubElement(unknowns, "Unknown", known, index=str(len(model.inputs.names) + k + 1))
    xml.indent(root)
    return bytes(xml.tostring(root, "UTF-8", xml_declaration=True))


def _variables(model: Description) -> list[tuple[dict[str, str], dict[str, str]]]:
    """The attributes of each variable and of its value, in the order of the wrapper's references."""
    found: list[tuple[dict[str, str], dict[str, str]]] = []
    taken = {"time"}  # importers reserve this name

    def add(name: str, unit: str, start: float | None, **attributes: str) -> None:
        name = wanted = printable(name).strip() or "unnamed"
        while name in taken or name != wanted and name in (*model.channels, *model.inputs.names):
            name += "_"
        taken.add(name)
        value = {"unit": printable(unit).strip(), "start": "" if start is None else repr(start)}
        found.append(({"name": name, **attributes}, {key: text for key, text in value.items() if text}))

    for name, unit, idle in zip(
        model.inputs.names, model.inputs.units or [""] * len(model.idle), model.idle, strict=True
    ):
        add(name, unit, idle, causality="input")
    for name, unit in zip(model.channels, model.units, strict=True):
        add(name, unit, None, causality="output")
    for k, text in enumerate(model.coordinates):
        add(f"z{k}_start", "", 0.0, causality="parameter", variability="fixed", description=f"The start of {text}")
    for k in range(len(model.rates)):
        text = "The phase of the forcing at the start"
        add(f"phase{k}_start", "rad", 0.0, causality="parameter", variability="fixed", description=text)
    return found
