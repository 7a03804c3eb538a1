"""MAT, NPY, NPZ and HDF5 files as named arrays, and choosing among them."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from kiest.data.unit_labels import natural_order
from kiest.io.name_patterns import UNITS, matching
from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.runtime.memory import fits_in_memory

Variables = dict[str, Any]


def load_variables(source: Source) -> Variables:
    """Return the variables in a fixed order, as ``struct.field`` or ``group/name``."""
    loaded = {"MAT": _load_mat, "HDF5": _load_hdf5}.get(source.format, load_numpy)(source)
    variables = {name: loaded[name] for name in sorted(loaded, key=natural_order)}
    source.contains += [
        f"{name} ({len(v)} cells)" if isinstance(v, list) else f"{name} {np.shape(v) or ''}".strip()
        for name, v in variables.items()
    ]
    return variables


def _load_mat(source: Source) -> Variables:
    read_mat = require("pymatreader", "io").read_mat
    # Its warnings are about MATLAB objects, which are never the recording.
    with source.parsing("a MAT file"), warnings.catch_warnings(action="ignore"):
        return dict(_fields(read_mat(source.path), ""))


def load_numpy(source: Source) -> Variables:
    with source.parsing("a NumPy file"), source.path.open("rb") as stream:
        if stream.read(2) != b"PK":
            array = np.load(source.path, mmap_mode="c", allow_pickle=False)
            return dict(_fields({source.path.stem: array}, ""))
        stream.seek(0)
        arrays = dict(np.load(stream, allow_pickle=False))
        if {"format", "shape", "data"} <= arrays.keys():
            return {source.path.stem: sparse.load_npz(source.path)}
        return dict(_fields(arrays, ""))


def _load_hdf5(source: Source) -> Variables:
    h5py, found = require("h5py", "io"), {}

    def visit(name: str, item: Any) -> None:
        found.update(
            {f"{name}.{k}".lstrip("."): v for k, v in item.attrs.items() if np.ndim(v) == 0}
        )
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return  # Other files are not opened on this one's word.
        if item.shape is None or not fits_in_memory(4 * item.nbytes):
            source.guesses.append(f"{name} is empty or too large to load, and was passed over.")
        else:
            value = (item.asstr(errors="replace") if h5py.check_string_dtype(item.dtype) else item)[
                ()
            ]
            found[name] = list(value) if item.dtype == object and item.ndim == 1 else value

    with source.parsing("an HDF5 file"), h5py.File(source.path) as file:
        visit("", file)
        file.visititems(visit)
    return dict(_fields(found, ""))


def _fields(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if columns := getattr(getattr(value, "dtype", None), "names", None):
            value = {column: value[column] for column in columns}
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def short(name: str) -> str:
    """Return a variable's name within its struct or group."""
    return re.split(r"[./]", name)[-1]


def siblings(variables: Variables, name: str) -> Variables:
    """Return the variables of the same struct or group, by their short names."""
    prefix = name.removesuffix(short(name))
    return {short(other): v for other, v in variables.items() if other == prefix + short(other)}


def is_numeric(value: Any, *ndims: int) -> bool:
    value = np.float64(value) if isinstance(value, int | float) else value
    return getattr(value, "ndim", -1) in ndims and value.dtype.kind in "biuf"


def unit_names(variables: Variables, name: str, n_units: int) -> list[Any] | None:
    """Return the labels that stand beside a variable of so many units, if there are any."""
    vectors = {
        key: np.ravel(value).tolist()
        for key, value in siblings(variables, name).items()
        if (isinstance(value, list) and all(map(np.isscalar, value)))
        or (isinstance(value, str | np.ndarray) and np.ndim(value) < 2)
    }
    vectors = {key: v for key, v in vectors.items() if len(v) == len(set(map(str, v))) == n_units}
    for place in matching(vectors, UNITS)[:1]:
        labels = list(vectors.values())[place]
        return [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
    return None


def choose(source: Source, variables: Variables, fitting: list[str], kind: str) -> str | None:
    """Return the name of the variable that was asked for or that alone fits, if any fits."""
    wanted, listing = source.option("variable"), ", ".join(source.contains[:30])
    if wanted is not None:
        if (name := wanted.strip("/")) not in variables:
            raise source.error(f"it has no variable {wanted!r}: set variable= to one of {listing}.")
        source.facts.append(f"The variable is {name!r}.")
        return name
    if len(fitting) > 1:
        some = ", ".join(f"{n} {getattr(variables[n], 'shape', '')}".strip() for n in fitting)
        raise source.error(
            f"several variables could be the {kind}: set variable= to one of {some}."
        )
    for name in fitting:
        if len(variables) > 1:
            source.guesses.append(
                f"The variable is {name!r}, the only {kind}; variable= settles it."
            )
        else:
            source.facts.append(f"The variable is {name!r}.")
    return next(iter(fitting), None)
