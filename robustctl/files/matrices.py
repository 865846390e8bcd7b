"""Matrices as engineers have them: MATLAB literals, and .mat, .npz, .npy and CSV files."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, located, suggestion
from ..runtime.document import read_bytes
from .tables import MAX_TABLE_BYTES, read_table

MAX_ENTRIES = 100_000
FILE_REFERENCE = re.compile(r"(?P<file>.+\.(?:mat|npz|npy|csv|tsv|txt))(?::(?P<name>\w+))?", re.IGNORECASE)


def parse_literal(text: str) -> list[list[str]]:
    """Split "[0 1; -k/m -c/m]" into rows of expressions, by MATLAB's rules for spaces."""
    if len(text) > 20 * MAX_ENTRIES:
        raise InputError("is too long for a matrix")
    body = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text)).replace("−", "-").strip().rstrip(";").strip()
    transposed = body.endswith("'")
    body = body.removesuffix("'").removesuffix(".")
    if not (body.startswith("[") and body.endswith("]")):
        raise InputError(f'cannot read "{text[:60]}" as a matrix; write it like "[0 1; -2 -3]"')
    body = body[1:-1].strip()
    if body.startswith("["):  # rows in brackets, as NumPy prints them
        body = re.sub(r"\]\s*[,;]?\s*\[", ";", body).removeprefix("[").removesuffix("]")
    rows = [_entries(row) for row in re.split(r"[;\n]", body) if row.strip()]
    if transposed and len({len(row) for row in rows}) == 1:
        return [list(column) for column in zip(*rows)]
    return rows


def _entries(row: str) -> list[str]:
    entries, depth, spaced = [""], 0, False
    row = row.strip().removesuffix(",")
    for match in re.finditer(r"\s+|.", row):
        token, following = match.group(), row[match.end() : match.end() + 2]
        depth += (token == "(") - (token == ")")
        if depth == 0 and token == ",":
            entries.append("")
        elif depth == 0 and token.isspace():
            # "a -b" is two entries; "a - b" and "a * b" are one.
            after_operator = not entries[-1] or entries[-1][-1] in "+-*/^±"
            if not (after_operator or re.match(r"[*/^,±]|[-+]\s", following)):
                entries.append("")
                spaced = True
        else:
            entries[-1] += token
    if spaced and re.search(r"(?<![\w.])\d+,\d", row):
        raise InputError(f'"{row[:60]}" mixes commas and spaces, as decimal commas would; use decimal points')
    if not all(entries):
        raise InputError(f'"{row[:60]}" has an empty entry; write 0 for a zero')
    return entries


def read_matrix(path: Path, name: str | None, default: str) -> list[Any]:
    """The array called `name` in a file. Without a name: the only one, or the one called `default`."""
    with located(file=path):
        suffix = path.suffix.lower()
        if suffix not in (".mat", ".npz", ".npy"):
            return read_table(path).rows
        data = read_bytes(path, MAX_TABLE_BYTES)
        try:
            array = (_from_mat if suffix == ".mat" else _from_numpy)(data, name, default)
        except InputError:
            raise
        except Exception as error:  # the readers raise many kinds on a damaged file
            how = "save(file, '-v7')" if suffix == ".mat" else "numpy.savez, as plain numeric arrays"
            raise InputError(f"cannot be read ({error}); save it again with {how}") from None
        if array.dtype.kind not in "biuf":
            raise InputError(
                "holds an object, a struct or complex numbers, not a real matrix; for a MATLAB model, "
                "run [A, B, C, D] = ssdata(sys) and save those"
            )
        # MATLAB stores whole-number doubles as small integers, which would wrap around in arithmetic.
        return np.atleast_1d(array).astype(float).tolist()


def _choose(sizes: dict[str, float], name: str | None, default: str) -> str:
    name = name or (next(iter(sizes)) if len(sizes) == 1 else default)
    if name not in sizes:
        raise InputError(f"has no variable '{name}'; {suggestion(name, sizes)}")
    if sizes[name] > MAX_ENTRIES:
        raise InputError(f"'{name}' has more than the limit of {MAX_ENTRIES} entries")
    return name


def _from_mat(data: bytes, name: str | None, default: str) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("is a v7.3 (HDF5) file; in MATLAB, save it again with save(file, '-v7')")
    if b"MCOS" in data or _has_objects(data):
        # Objects such as ss are opaque outside MATLAB, and hide their own names.
        variables = {key: 0.0 for key in loadmat(io.BytesIO(data)) if not key.startswith("__")}
        if (name or default) not in variables:
            return np.array([], dtype=object)
    else:
        variables = {key: float(np.prod(shape)) for key, shape, _ in whosmat(io.BytesIO(data))}
    name = _choose(variables, name, default)
    value = loadmat(io.BytesIO(data), variable_names=[name])[name]
    return value.toarray() if hasattr(value, "toarray") else value


def _has_objects(data: bytes) -> bool:
    """Whether a .mat header points to the hidden section in which MATLAB keeps class instances."""
    return data.startswith(b"MATLAB") and bool(data[116:124].strip(b"\0 "))


def _from_numpy(data: bytes, name: str | None, default: str) -> np.ndarray:
    if zipfile.is_zipfile(io.BytesIO(data)):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            sizes = {entry.filename.removesuffix(".npy"): entry.file_size / 8 for entry in archive.infolist()}
            data = archive.read(_choose(sizes, name, default) + ".npy")
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
