"""Hands a controller to C, Python, a simulator, MATLAB or NumPy."""

import io
import logging
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError, suggestion
from ..files.gain_file import GainFile, control_law
from ..files.outputs import MAT_HEADER, is_file, is_folder, protect
from ..files.writing import write
from ..job import Job, Progress
from ..proof.allowance import WORK_LIMIT, Allowance
from ..runtime.document import MAX_GAIN_FILE_BYTES, Json, PathLike, read_bytes
from .exports import c_code, fmu, python_code
from .exports.statement import Export
from .loading import GainSource, opened
from .verify import recheck

FORMATS = ("c", "python", "fmu", "mat", "npz")
_LOG = logging.getLogger("robustctl.verify")


def export(
    gains: GainSource,
    output: PathLike,
    *,
    to: str,
    prefix: str | None = None,
    precision: str = "double",
    work_limit: float = WORK_LIMIT,
    progress: Progress | None = None,
) -> dict[str, Json]:
    """Verify a gain file, then write it as C source and header, a Python module, an FMU, a .mat or an .npz file.

    Every C name starts with `prefix`, by default the output's name. With `precision="single"` the loop is
    first simulated in that precision. Returns the `files` written, the `added_error` of single precision, and any
    `warnings`.
    """
    to, precision = to.lower(), {"float": "single"}.get(precision.lower(), precision.lower())
    for value, choices, key in ((to, FORMATS, "--to"), (precision, ("double", "single"), "--precision")):
        if value not in choices:
            raise InputError(f"unknown choice '{value}'; {suggestion(value, choices)}", key=key)
    if to not in ("c", "fmu") and (prefix or precision != "double"):
        raise InputError("takes no prefix or precision; they are for C and FMUs", key=f"--to {to}")
    paths = _paths(to, Path(output), "controller" if isinstance(gains, GainFile) else Path(gains).stem)
    stem = re.sub(r"\W", "_", paths[0].stem, flags=re.ASCII)[:38]
    prefix = c_code.identifier(prefix or (stem if stem[:1].isalpha() else f"c_{stem}"))
    protect(paths, [gains])

    result: dict[str, Json] = {}
    cautions: list[str] = []
    with opened(gains) as (file, problem):
        recheck(file, problem, Allowance(work_limit, progress), cautions.append)
        for caution in cautions:
            _LOG.warning(caution)
        contents: list[str | bytes]
        if to in ("mat", "npz"):
            contents = [(_mat if to == "mat" else _npz)(dict(_arrays(file)))]
        else:
            exported = Export(file, problem, control_law(file), _bytes_of(gains, file), cautions, precision == "single")
            if exported.single:
                from .exports.single_precision import assess

                with np.errstate(all="ignore"):
                    result = assess(file, problem, exported.law, Job(progress=progress))
            if to == "c":
                source = c_code.source(exported.law, prefix, paths[1].name, exported.single)
                contents = [source, c_code.header(exported, prefix)]
            elif to == "python":
                contents = [python_code.source(exported)]
            else:
                archive, result["warnings"] = fmu.packed(exported, prefix)
                contents = [archive]
    for path, content in zip(paths, contents):
        write(path, content)
    return {"files": [str(path) for path in paths], **result}


def _bytes_of(gains: GainSource, file: GainFile) -> bytes:
    """As they are on disk, or as they would be saved."""
    if not isinstance(gains, GainFile) and is_file(gains):
        return read_bytes(gains, MAX_GAIN_FILE_BYTES)
    return file.to_json().encode(errors="backslashreplace")


def _paths(to: str, output: Path, default: str) -> list[Path]:
    """A folder gets the gain file's name, and a bare name gets its suffix."""
    suffix = {"c": ".c", "python": ".py", "fmu": ".fmu"}.get(to)
    if suffix and is_folder(output):
        output = output / f"{default}{suffix}"
    if to != "c":
        return [output.with_suffix(suffix) if suffix and not output.suffix and not output.exists() else output]
    stem = output.stem if output.suffix in (".c", ".h") else output.name
    if not re.fullmatch(r"[\w .,+=@-]+", stem):
        raise InputError("cannot be named in an #include; use letters, digits, - and _", file=str(output))
    return [output.with_name(f"{stem}.{suffix}") for suffix in "ch"]


def _arrays(file: GainFile) -> Iterator[tuple[str, Json]]:
    """Gains under their own names, the law's constants as runtime_…, and figures as BASIS_NAME."""

    def flattened(name: str, value: Json) -> Iterator[tuple[str, Json]]:
        name = re.sub(r"\W", "_", name, flags=re.ASCII)[:63]
        if isinstance(value, dict):
            for key, entry in value.items():
                yield from flattened(f"{name}_{key}".lstrip("_"), entry)
        elif isinstance(value, str):
            yield name, np.array(value)
        else:
            try:
                yield name, np.array(value, dtype=float)
            except (TypeError, ValueError):  # ragged lists, tables and expressions go entry by entry
                yield from flattened(name, {str(i): entry for i, entry in enumerate(value, start=1)})

    yield from flattened(
        "", {"method": file.method, "sample_time": file.sample_time, **file.gains, "runtime": file.runtime}
    )
    for name, figure in file.figures.items():
        yield from flattened(f"{figure.basis}_{name}", figure.value)


def _mat(arrays: dict[str, Json]) -> bytes:
    from scipy.io import savemat

    buffer = io.BytesIO()
    # MATLAB stacks matrices along the last axis.
    savemat(buffer, {name: np.moveaxis(a, 0, -1) if a.ndim == 3 else a for name, a in arrays.items()})
    return MAT_HEADER.ljust(116) + buffer.getvalue()[116:]  # no clock


def _npz(arrays: dict[str, Json]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:  # a bare ZipInfo has no clock
                np.lib.format.write_array(member, array, allow_pickle=False)
    return buffer.getvalue()
