"""Packs the exported C as a co-simulation unit of FMI 2.0."""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from importlib.resources import files
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import SubElement

from ... import __version__
from ...files.ascii import ascii_text
from ...files.labels import Label
from ...files.outputs import FMU_WRAPPER
from . import c_code
from .statement import STATUS_MEANINGS, Export, printable

_SYSTEM, _LIBRARY_SUFFIX = {"win32": ("win", "dll"), "darwin": ("darwin", "dylib")}.get(sys.platform, ("linux", "so"))
_COMPILE_SECONDS = 300
_SOURCE, _HEADER = "controller.c", "controller.h"
_TIMING = (
    "Each sample is computed at the start of the communication step that holds it. An importer that applies outputs "
    "at the end of a step delays the loop by that step, which the proof does not cover unless the problem states it."
)


def packed(export: Export, name: str) -> tuple[bytes, list[str]]:
    """The FMU, and a warning if it has no binary. `name` is its model identifier."""
    inputs = [each for port in export.law.ports for each in _variables(export, port.name, port.size, port.meaning)]
    outputs = _variables(export, "u", export.law.outputs, "the output")
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, f'{export.digest} {name} {export.single} {__version__}')}}}"
    sources = {
        _SOURCE: c_code.source(export.law, name, _HEADER, export.single),
        _HEADER: c_code.header(export, name),
        FMU_WRAPPER: _wrapper(export, name, guid, len(inputs)),
    }
    members: dict[str, str | bytes] = {
        "modelDescription.xml": _description(export, name, guid, inputs, outputs),
        **{f"sources/{path}": text for path, text in sources.items()},
        "documentation/guarantee.txt": "\n".join([*map(printable, export.statement()), "", _TIMING, ""]),
        "documentation/gains.json": export.content,
    }
    binary, why_not = _compiled(sources)
    if binary:
        members[f"binaries/{_SYSTEM}{64 if sys.maxsize > 2**32 else 32}/{name}.{_LIBRARY_SUFFIX}"] = binary
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for path, content in members.items():
            (member := zipfile.ZipInfo(path)).external_attr = 0o644 << 16  # a bare ZipInfo has no clock
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
    advice = "Most importers need a binary: install GCC or Clang, or name a compiler in CC, and export again."
    return buffer.getvalue(), [] if binary else [f"The FMU holds sources only, as {why_not}. {advice}"]


_Variable = tuple[str, str, str]  # name, description and unit


def _variables(export: Export, port: str, size: int, meaning: str) -> list[_Variable]:
    """Named as in y_angle, or as in y and y2 where there are no labels, or none that differ."""
    labels = export.labels(port) or [Label("")] * size
    words = [re.sub(r"\W+", "_", ascii_text(label.name).replace("\\", "")).strip("_") for label in labels]
    names = [f"{port}_{word}" for word in words]
    if len(set(words)) < size or not all(words):
        names = [port + str(place + 1) * (size > 1) for place in range(size)]
    return [
        (name, printable(f"{label}: {meaning}" if label.name else meaning), printable(label.unit))
        for name, label in zip(names, labels)
    ]


def _description(export: Export, name: str, guid: str, inputs: list[_Variable], outputs: list[_Variable]) -> bytes:
    """Value references count through the inputs, the outputs, the status and the sample time."""
    file, period = export.file, repr(export.file.sample_time)
    about = f"A {file.method} controller that samples every {period} s. {_TIMING} Gain file SHA-256: {export.digest}"
    root = ElementTree.Element(
        "fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid, description=about,
        generationTool=f"robustctl {__version__}", variableNamingConvention="flat", numberOfEventIndicators="0",
    )  # fmt: skip
    abilities = ["canHandleVariableCommunicationStepSize", "canNotUseMemoryManagementFunctions"]
    abilities += ["canGetAndSetFMUstate", "canSerializeFMUstate"]
    interface = SubElement(root, "CoSimulation", {"modelIdentifier": name, **dict.fromkeys(abilities, "true")})
    listed = SubElement(interface, "SourceFiles")
    for source in (_SOURCE, FMU_WRAPPER):
        SubElement(listed, "File", name=source)
    units = SubElement(root, "UnitDefinitions")
    for unit in sorted({"s", *(unit for *_, unit in inputs + outputs if unit)}):
        SubElement(units, "Unit", name=unit)
    SubElement(root, "DefaultExperiment", startTime="0", stepSize=period)
    variables = SubElement(root, "ModelVariables")

    def declare(name: str, description: str, kind: str, values: dict[str, str], **role: str) -> None:
        role |= {"name": name, "description": description, "valueReference": str(len(variables))}
        SubElement(
            SubElement(variables, "ScalarVariable", role), kind, {key: text for key, text in values.items() if text}
        )

    for variable, description, unit in inputs:
        declare(variable, description, "Real", {"unit": unit, "start": "0"}, causality="input")
    held = {"causality": "output", "variability": "discrete", "initial": "exact"}
    for variable, description, unit in outputs:
        declare(variable, description, "Real", {"unit": unit, "start": "0"}, **held)
    bits = "; ".join(f"{int(flag)}, {meaning}" for flag, meaning in STATUS_MEANINGS.items())
    declare("status", f"0, or a sum of: {bits}", "Integer", {"start": "0"}, **held)
    declare("sample_time", "between samples", "Real", {"unit": "s", "start": period}, variability="constant")
    results = SubElement(SubElement(root, "ModelStructure"), "Outputs")
    for place in range(len(inputs), len(inputs) + len(outputs) + 1):
        SubElement(results, "Unknown", index=str(place + 1), dependencies="")
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))


def _wrapper(export: Export, name: str, guid: str, inputs: int) -> str:
    starts = [sum(port.size for port in export.law.ports[:place]) for place in range(len(export.law.ports))]
    definitions = {
        "GUID": f'"{guid}"',
        "INPUTS": inputs,
        "OUTPUTS": export.law.outputs,
        "PERIOD": repr(export.file.sample_time),
        "REAL": "float" if export.single else "double",
        "STATE": f"{name}_state",
        "INIT": f"{name}_init",
        "TAKE_OVER(state, u)": f"{name}_take_over(state, u)" if export.law.takeover else "(void)(u)",
        "STEP(state, in, out)": f"{name}_step(state, {''.join(f'in + {start}, ' for start in starts)}out)",
    }
    lines = [f"/* Generated by robustctl {__version__}. */", f'#include "{_HEADER}"', ""]
    lines += [f"#define UNIT_{macro} {value}" for macro, value in definitions.items()]
    return "\n".join([*lines, "", (files(__package__) / "fmu_wrapper.c").read_text("utf-8")])


def _compiled(sources: dict[str, str]) -> tuple[bytes, str]:
    """A shared library for this machine, or nothing and the reason."""
    named = os.environ.get("CC", "")
    compiler = (
        [named]
        if shutil.which(named)
        else shlex.split(named) or [name for name in ("cc", "gcc", "clang", "cl") if shutil.which(name)][:1]
    )
    if not compiler:
        return b"", "no C compiler was found"
    library = f"controller.{_LIBRARY_SUFFIX}"
    # Fused multiply-adds would round otherwise than the loop that was simulated.
    if Path(compiler[0]).stem.lower() == "cl":
        options = ["/nologo", "/O2", "/fp:strict", "/LD", f"/Fe{library}"]
    else:
        options = ["-std=c99", "-O2", "-ffp-contract=off", "-fvisibility=hidden", "-shared", "-o", library]
        options += [] if _SYSTEM == "win" else ["-fPIC", "-lm"]
    with tempfile.TemporaryDirectory() as folder:
        for path, text in sources.items():
            Path(folder, path).write_text(text, "utf-8")
        try:
            command = [*compiler, _SOURCE, FMU_WRAPPER, *options]
            subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=_COMPILE_SECONDS)
            return Path(folder, library).read_bytes(), ""
        except (OSError, subprocess.SubprocessError) as error:
            said = (getattr(error, "stderr", b"") or b"").decode(errors="replace").strip().splitlines()[:1]
            return b"", f"{compiler[0]} failed" + "".join(f" ({line})" for line in said)
