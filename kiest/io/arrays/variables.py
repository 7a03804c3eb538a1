"""MAT, NPY, NPZ, HDF5 and JSON files as named arrays, and choosing among them."""

import json
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from kiest.data.unit_labels import natural_order
from kiest.io.options import as_list, fits_any
from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.runtime.memory import fits_in_memory
from kiest.runtime.types import Array
from kiest.validation.names import SPIKE_UNITS, named_as
from kiest.validation.roles import Role

if TYPE_CHECKING:
    from h5py import Dataset, Group

# A file's variables by their full names. A value is whatever the file held: an array, a sparse
# matrix, a number, text, or a list for one of MATLAB's cell arrays.
Variables = dict[str, Any]

# A data set is loaded only if this many times its size is free, to leave room for working copies.
_MEMORY_HEADROOM = 4


def load_variables(source: Source) -> Variables:
    """Return the variables in natural order, named as ``struct.field`` or ``group/name``."""
    if source.format == "MAT":
        loaded = _load_mat(source)
    elif source.format == "HDF5":
        loaded = _load_hdf5(source)
    elif source.format == "JSON":
        loaded = _load_json(source)
    else:
        loaded = load_numpy(source)
    variables = {name: loaded[name] for name in sorted(loaded, key=natural_order)}
    for name, value in variables.items():
        size = f"({len(value)} cells)" if isinstance(value, list) else np.shape(value)
        source.holds(name, str(size or ""))
    return {name: value for name, value in variables.items() if not source.is_ignored(name)}


def _load_json(source: Source) -> Variables:
    """Load objects as structs, lists of numbers as arrays, and uneven lists of those as cells."""

    def converted(value: object) -> object:
        if isinstance(value, dict):
            return {key: converted(item) for key, item in value.items()}
        if not isinstance(value, list):
            return value
        if all(item is None or isinstance(item, int | float) for item in value):
            return np.array([np.nan if item is None else item for item in value])
        if all(isinstance(item, dict) and item.keys() == value[0].keys() for item in value):
            return {key: converted([item[key] for item in value]) for key in value[0]}
        items = [converted(item) for item in value]
        shapes = {getattr(item, "shape", None) for item in items}
        return np.array(items) if len(shapes) == 1 and None not in shapes else items

    with source.parsing("a JSON file"):
        content = converted(json.loads(source.path.read_bytes()))
    return dict(_flatten(content if isinstance(content, dict) else {source.path.stem: content}))


def _load_mat(source: Source) -> Variables:
    read_mat = require("pymatreader", "io").read_mat
    # pymatreader warns about MATLAB objects, which are never the recording.
    with source.parsing("a MAT file"), warnings.catch_warnings(action="ignore"):
        return dict(_flatten(read_mat(source.path)))


def load_numpy(source: Source) -> Variables:
    """Load an NPY or NPZ file. A lone array or sparse matrix is named after the file."""
    with source.parsing("a NumPy file"), source.path.open("rb") as stream:
        is_zip = stream.read(2) == b"PK"
        if not is_zip:
            array = np.load(source.path, mmap_mode="c", allow_pickle=False)
            return dict(_flatten({source.path.stem: array}))
        stream.seek(0)
        arrays = _plain_arrays(source, np.load(stream, allow_pickle=False))
        if {"format", "shape", "data"} <= arrays.keys():
            return {source.path.stem: sparse.load_npz(source.path)}
        return dict(_flatten(arrays))


def _plain_arrays(source: Source, archive: Mapping[str, Array]) -> Variables:
    """Load an NPZ file's arrays. Pickled ones are left out, if they are only pynapple's notes."""
    if "_metadata" in archive:
        source.assign("_metadata", Role.LEFT_OUT, "it is pickled")
    return {name: archive[name] for name in archive if name != "_metadata"}


def _load_hdf5(source: Source) -> Variables:
    """Load the data sets, and each scalar attribute as ``name.attribute``."""
    h5py = require("h5py", "io")
    variables: Variables = {}

    def visit(name: str, item: "Dataset | Group") -> None:
        for attribute, value in item.attrs.items():
            if np.ndim(value) == 0:
                variables[f"{name}.{attribute}".lstrip(".")] = value
        # An external or virtual data set would open files that the user did not name.
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return
        if item.shape is None or not fits_in_memory(_MEMORY_HEADROOM * item.nbytes):
            source.guesses.append(f"{name} is empty or too large to load, and was passed over.")
            return
        is_text = h5py.check_string_dtype(item.dtype)
        values = item.asstr(errors="replace")[()] if is_text else item[()]
        is_ragged = item.dtype == object and item.ndim == 1
        variables[name] = list(values) if is_ragged else values

    with source.parsing("an HDF5 file"), h5py.File(source.path) as file:
        visit("", file)
        file.visititems(visit)
    return dict(_flatten(variables))


def _flatten(struct: Variables, prefix: str = "") -> Iterator[tuple[str, object]]:
    """Yield each value in nested structs and structured arrays, with its dotted name."""
    for name, value in struct.items():
        field_names = getattr(getattr(value, "dtype", None), "names", None)
        if field_names:
            value = {field: value[field] for field in field_names}
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif not name.startswith("__"):  # A MAT file's header and version are named like this.
            yield prefix + name, value


def short_name(name: str) -> str:
    """Return a variable's name within its struct or group."""
    return re.split(r"[./]", name)[-1]


def name_prefix(name: str) -> str:
    """Return the part of a variable's name that names its struct or group."""
    return name.removesuffix(short_name(name))


def siblings(variables: Variables, name: str) -> Variables:
    """Return the variables of the same struct or group, itself included, by their short names."""
    prefix = name_prefix(name)
    return {
        short_name(other): value
        for other, value in variables.items()
        if name_prefix(other) == prefix
    }


def is_numeric(value: Any, *ndims: int) -> bool:
    """Test for real numbers or truth values, dense or sparse, with one of these numbers of axes."""
    if isinstance(value, int | float):
        return 0 in ndims
    return getattr(value, "ndim", -1) in ndims and value.dtype.kind in "biuf"


def unit_labels(
    source: Source, variables: Variables, name: str, n_units: int
) -> list[Hashable] | None:
    """Return the labels of a variable's units, if a sibling has a distinct one for each."""
    candidates = {}
    for sibling, value in siblings(variables, name).items():
        is_flat_list = isinstance(value, list) and all(map(np.isscalar, value))
        is_vector = isinstance(value, str | np.ndarray) and np.ndim(value) < 2
        if is_flat_list or is_vector:
            labels = np.ravel(value).tolist()
            if len(labels) == len(set(map(str, labels))) == n_units:
                candidates[sibling] = labels
    matches = named_as(candidates, *SPIKE_UNITS)
    if not matches:
        return None
    sibling, labels = list(candidates.items())[matches[0]]
    source.assign(name_prefix(name) + sibling, Role.DETAILS)
    # MATLAB stores whole numbers as floats.
    return [
        int(label) if isinstance(label, float) and label.is_integer() else label for label in labels
    ]


def variables_named_as_units(source: Source, variables: Variables) -> list[str]:
    """Return the vectors that the option ``units`` names, if each of its patterns fits one."""
    patterns = as_list(source.options.get("units"))
    vectors = [name for name, value in variables.items() if is_numeric(value, 0, 1)]
    if source.is_set("variable") or not all(
        any(fits_any(name, [pattern]) for name in vectors) for pattern in patterns
    ):
        return []
    return [name for name in vectors if fits_any(name, patterns)]


def choose_variable(
    source: Source, variables: Variables, candidates: list[str], kind: str
) -> str | None:
    """Return the variable that the user named, or else the only candidate, or None if none is.

    ``kind`` says what is being looked for, such as "raster".
    """
    wanted: str | None = source.option("variable")
    if wanted is not None:
        name = wanted.strip("/")
        if name not in variables:
            raise source.error(
                f"it has no variable {wanted!r}: set variable= to one of {source.contents()}."
            )
        source.facts.append(f"The variable is {name!r}.")
        source.assign(name, Role.UNITS)
        return name
    if not candidates:
        return None
    if len(candidates) > 1:
        choices = ", ".join(
            f"{name} {getattr(variables[name], 'shape', '')}".strip() for name in candidates
        )
        raise source.unclear(
            f"several variables could be the {kind}: set variable= to one of {choices}.",
            "read_spins" if kind == "raster" else "read_spikes",
            [{"variable": name} for name in candidates],
        )
    name = candidates[0]
    source.assign(name, Role.UNITS)
    if len(variables) > 1:
        source.guesses.append(f"The variable is {name!r}, the only {kind}; variable= settles it.")
    else:
        source.facts.append(f"The variable is {name!r}.")
    return name
