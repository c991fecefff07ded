"""A MATPOWER case that MATLAB, Octave, PYPOWER or pandapower has saved as a `.mat` file."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat

from tieline_core.errors import FileError
from tieline_core.formats.matpower.allowance import LimitError
from tieline_core.formats.matpower.mat_structure import HEADER_BYTES, LARGEST_UNPACKED, require_room, unpacked
from tieline_core.formats.matpower.reader import grid_of_case
from tieline_core.formats.matpower.variables import ONE_STRING, MatlabFile
from tieline_core.grid.tables import Grid

_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
"""By the last four bytes of the header of versions 5 to 7."""
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_HDF5_STARTS = (0, 512)
"""Octave writes plain HDF5, and MATLAB puts a header of its own before it."""
_REMEDY = "save it again with save('case.mat', 'mpc', '-v7')"
_TABLE_DIMENSIONS = 2


def read_mat_file(data: bytes, path: Path) -> Grid:
    """Build a checked grid from the bytes of a `.mat` file, or raise FileError."""
    file = MatlabFile(path)
    for name, value in _load(data, path).items():
        if not name.startswith("__"):  # SciPy's notes on the header
            _add(file, name, value)
    file.find_case()
    if not file.has("bus"):
        cause = "it holds no MATPOWER case: neither a struct with baseMVA, bus, gen and branch, nor those variables"
        raise FileError(path, [("", cause)])
    return grid_of_case(file, path)


def _load(data: bytes, path: Path) -> dict[str, Any]:
    byte_order = _BYTE_ORDERS.get(data[HEADER_BYTES - 4 : HEADER_BYTES])
    if data.startswith(b"MATLAB 7.3") or any(data.startswith(_HDF5_MARK, start) for start in _HDF5_STARTS):
        raise FileError(path, [("", f"it is a MAT-file of version 7.3 (HDF5), which is not read: {_REMEDY}")])
    is_version_4 = 0 in data[:4]  # it has no header, and starts with a small integer
    if not byte_order and not is_version_4:
        cause = "it is cut off" if data.startswith(b"MATLAB") else "it is no binary MAT-file"
        raise FileError(path, [("", f"{cause}: {_REMEDY}" if data else "the file is empty")])
    try:
        require_room(LARGEST_UNPACKED - len(data))
        plain = unpacked(data, byte_order) if byte_order and not is_version_4 else data
        # SciPy gives a variable that it cannot read as a message, which is then accounted for like any object.
        with warnings.catch_warnings(action="ignore"):
            return dict(loadmat(io.BytesIO(plain)))
    except LimitError as error:
        raise FileError(path, [("", f"{error}. Save the case alone")]) from None
    except Exception as error:  # SciPy raises errors of every kind for a damaged file
        raise FileError(path, [("", f"this MAT-file is damaged or cut off: {error}")]) from None


def _add(file: MatlabFile, name: str, value: Any) -> None:
    """Enter a variable. A struct is entered field by field."""
    if sparse.issparse(value):
        if value.nnz:
            file.others[name] = "it is a sparse matrix"
    elif not isinstance(value, np.ndarray):
        file.others[name] = "it is an object"
    elif not value.size:
        file.names[name] = np.empty((0, 0))
    elif value.dtype.names and type(value) is np.ndarray and value.size == 1:
        for field in value.dtype.names:
            _add(file, f"{name}.{field}", value.flat[0][field])
    elif value.dtype.kind == "U":
        file.others[name] = ONE_STRING if value.size == 1 else "it holds text"
    elif (numbers := _numbers(value)) is not None:
        file.names[name] = numbers
    else:
        file.others[name] = "it holds text, objects, complex numbers or further tables"


def _numbers(value: Any) -> Any:
    """Give an array as a table of floats, or None if it is none. A cell of text among cells of numbers is NaN."""
    if value.ndim != _TABLE_DIMENSIONS:
        return None
    if value.dtype.kind == "O":
        cells = [_number_in(cell) for cell in value.flat]
        if None in cells or np.isnan(np.array(cells, dtype=float)).all():
            return None
        return np.array(cells, dtype=float).reshape(value.shape)
    if value.dtype.kind in "biuf" or (value.dtype.kind == "c" and not value.imag.any()):
        return np.asarray(value.real, dtype=float)
    return None


def _number_in(cell: Any) -> float | None:
    if not isinstance(cell, np.ndarray):
        return None
    if cell.dtype.kind == "U":
        return np.nan
    return float(cell.item()) if cell.size == 1 and cell.dtype.kind in "biuf" else None
