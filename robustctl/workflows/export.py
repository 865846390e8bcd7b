"""Hands a controller to C, MATLAB or NumPy."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError, suggestion
from ..files.gain_file import GainFile, control_law
from ..files.outputs import MAT_HEADER, is_folder, protect
from ..files.writing import write
from ..job import Job, Progress
from ..proof.allowance import WORK_LIMIT, Allowance
from ..runtime.document import Json, PathLike
from . import c_code
from .loading import GainSource, opened
from .verify import recheck

FORMATS = ("c", "mat", "npz")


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
    """Verify a gain file, then write it as C source and header, a .mat file or an .npz file.

    Every C name starts with `prefix`, by default the output's name. With `precision="single"` the loop is
    first simulated in that precision. Returns the `files` written and, then, the `added_error`.
    """
    to, precision = to.lower(), {"float": "single"}.get(precision.lower(), precision.lower())
    for value, choices, key in ((to, FORMATS, "--to"), (precision, ("double", "single"), "--precision")):
        if value not in choices:
            raise InputError(f"unknown choice '{value}'; {suggestion(value, choices)}", key=key)
    if to != "c" and (prefix or precision != "double"):
        raise InputError("takes no prefix or precision; they are for C", key=f"--to {to}")
    paths = (
        _c_paths(Path(output), Path(gains).stem if not isinstance(gains, GainFile) else "controller")
        if to == "c"
        else [Path(output)]
    )
    if to == "c":
        stem = re.sub(r"\W", "_", paths[0].stem, flags=re.ASCII)[:38]
        prefix = c_code.identifier(prefix or (stem if stem[:1].isalpha() else f"c_{stem}"))
    protect(paths, [gains])

    job, result = Job(progress=progress), {}
    with opened(gains) as (file, problem):
        recheck(file, problem, Allowance(work_limit, progress))
        contents: list[str | bytes]
        if prefix is not None:
            single, traced = precision == "single", control_law(file)
            if single:
                from .single_precision import assess

                with np.errstate(all="ignore"):
                    result = assess(file, problem, traced, job)
            contents = [
                c_code.source(traced, prefix, paths[1].name, single),
                c_code.header(file, traced, problem.labels, prefix, single),
            ]
        else:
            contents = [(_mat if to == "mat" else _npz)(dict(_arrays(file)))]
    for path, content in zip(paths, contents):
        write(path, content)
    return {"files": [str(path) for path in paths], **result}


def _c_paths(output: Path, default: str) -> list[Path]:
    if is_folder(output):
        output = output / f"{default}.c"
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
