"""Matrices as engineers have them: .mat, .npz and .npy files, tables and workbooks."""

import io
import zipfile
from pathlib import Path

import numpy as np

from ..errors import InputError, located, suggestion
from ..runtime.document import Json, read_bytes
from .cells import MAX_TABLE_BYTES
from .matlab import MAX_ENTRIES, is_matrix, parse_literal
from .tables import read_table
from .text import read_users_text


def read_matrix(path: Path, name: str | None, default: str) -> list[Json]:
    """The array called `name` in a file. Without a name: the only one, or the one called `default`."""
    with located(file=path):
        suffix = path.suffix.lower()
        if suffix not in (".mat", ".npz", ".npy"):
            return _from_table(path, name, default)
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
                f"holds an object, a struct or complex numbers, not a real matrix; name a struct's field as in "
                f"{path.name}:sys.{default}, and for a MATLAB model, run [A, B, C, D] = ssdata(sys) and save those"
            )
        # MATLAB stores whole-number doubles as small integers, which would wrap around in arithmetic.
        return np.atleast_1d(array).astype(float).tolist()


def _from_table(path: Path, sheet: str | None, default: str) -> list[Json]:
    if path.suffix.lower() in (".txt", ".dat") and sheet is None:
        text, _ = read_users_text(path, MAX_TABLE_BYTES)
        if text.rstrip(" ;'\n").endswith("]") or ("*" in text and is_matrix(text)):  # pasted from MATLAB
            return parse_literal(text)
    table = read_table(path, sheet, default)
    first, *rest = table.columns
    if any(column.timestamps for column in table.columns):
        raise InputError("has times of day in it, so it is not a matrix")
    if rest and table.has_header and not first.heading and first.values == list(range(len(first.values))):
        return [row[1:] for row in table.rows]  # the first column is the index that pandas writes
    return table.rows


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
    name, *fields = (name or "").split(".")
    if b"MCOS" in data or _has_objects(data):
        # Objects such as ss are opaque outside MATLAB, and hide their own names.
        variables = {key: 0.0 for key in loadmat(io.BytesIO(data)) if not key.startswith("__")}
        if (name or default) not in variables:
            return np.array([], dtype=object)
    else:
        variables = {key: float(np.prod(shape)) for key, shape, _ in whosmat(io.BytesIO(data))}
    name = _choose(variables, name, default)
    value = loadmat(io.BytesIO(data), variable_names=[name])[name]
    for field in fields:
        known = value.dtype.names or ()
        # Octave's models and older ones from MATLAB have their matrices in lower case.
        if not (spelt := [key for key in (field, field.lower()) if key in known]) or value.size != 1:
            raise InputError(f"'{name}' is not a single struct with a field '{field}'; {suggestion(field, known)}")
        value, name = value[spelt[0]].item(), f"{name}.{field}"
    _choose({name: float(np.prod(value.shape))}, name, default)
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
