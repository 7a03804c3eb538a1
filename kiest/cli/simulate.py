"""``kiest simulate``: write a simulated recording, with its true couplings."""

import re
import zipfile
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

from kiest import datasets

_EXACT_FORMAT = "%.17g"  # Seventeen digits identify any float64.


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="an .npz file, or a .csv with the truth beside it",
    )
    add("--overwrite", action="store_true", help="replace an earlier file")
    add(
        "--dynamics",
        choices=("synchronous", "asynchronous", "equilibrium"),
        default="synchronous",
        help="how the units are updated (default: synchronous)",
    )
    add("--n-steps", type=int, default=10_000, metavar="N", help="the steps (default: 10000)")
    add("--n-spins", type=int, default=20, metavar="N", help="the units (default: 20)")
    add(
        "--g",
        type=float,
        default=0.8,
        help="the strength of the couplings: 0.3 is weak, and 2 is strong (default: 0.8)",
    )
    add(
        "--density",
        type=float,
        default=1.0,
        metavar="X",
        help="the share of couplings that exist (default: 1)",
    )
    add(
        "--field",
        type=float,
        default=0.0,
        metavar="X",
        help="the units' baseline; a negative one makes activity rare",
    )
    add("--missing", type=float, default=0.0, metavar="X", help="the share of entries to hide")
    add("--seed", type=int, default=0, help="the random seed (default: 0)")


def run(options: Namespace) -> None:
    paths = _output_paths(options.out)
    for path in paths:
        if path.exists() and not _is_simulated(path):
            raise ValueError(f"{path} is not one of kiest's simulations: pass another --out.")
        if path.exists() and not options.overwrite:
            raise ValueError(f"{path} already exists: pass --overwrite, or another --out.")

    arrays = _simulate(options)
    if options.out.suffix.lower() == ".npz":
        _write_npz(options.out, arrays)
    else:
        spins_path, coef_path = paths
        _write_csv(spins_path, arrays["spins"], "%g")
        _write_csv(coef_path, arrays["coef"], _EXACT_FORMAT)
    destinations = " and ".join(map(str, paths))
    print(f"Wrote {options.n_steps:,} steps of {options.n_spins} units to {destinations}.")


def _output_paths(path: Path) -> list[Path]:
    """Return the files to write. A CSV file holds one table, so the couplings need a second."""
    suffix = path.suffix.lower()
    if suffix == ".npz":
        return [path]
    if suffix == ".csv":
        return [path, path.with_name(f"{path.stem}-coef.csv")]
    raise ValueError(f"--out must end in .npz or .csv; got {path}.")


def _is_simulated(path: Path) -> bool:
    """Test for the variables, or for the header, that this command writes."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()[:3] == ["spins.npy", "coef.npy", "intercept.npy"]
    with path.open("rb") as stream:
        return bool(re.fullmatch(rb"s0(,s\d+)*\n", stream.readline()))


def _simulate(options: Namespace) -> dict[str, np.ndarray]:
    """Return the recording and its true parameters, under their names in an .npz file."""
    rng = np.random.default_rng(options.seed)
    settings = {
        "n_steps": options.n_steps,
        "n_spins": options.n_spins,
        "g": options.g,
        "density": options.density,
        "intercept": options.field,
        "random_state": rng,
    }
    update_times = None
    if options.dynamics == "synchronous":
        spins, coef, intercept = datasets.make_kinetic_ising(**settings)
    elif options.dynamics == "asynchronous":
        spins, update_times, coef, intercept = datasets.make_async_ising(**settings)
    else:
        spins, coef, intercept = datasets.make_equilibrium_ising(**settings)
    if options.missing:
        spins = datasets.mask_at_random(spins, options.missing, random_state=rng)

    arrays = {"spins": spins, "coef": coef, "intercept": intercept}
    if update_times is not None:
        arrays["update_times"] = update_times
    return arrays


def _write_npz(path: Path, arrays: dict[str, Any]) -> None:
    # With dict[str, np.ndarray], mypy would object that a key could be NumPy's flag allow_pickle.
    with path.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


def _write_csv(path: Path, values: np.ndarray, number_format: str) -> None:
    """Write an array with a column for each spin, under the names s0, s1, …."""
    header = ",".join(f"s{spin}" for spin in range(values.shape[1]))
    np.savetxt(path, values, fmt=number_format, delimiter=",", header=header, comments="")
