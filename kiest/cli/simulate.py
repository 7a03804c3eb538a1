"""Write a simulated recording, with its true couplings."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

from kiest import datasets
from kiest.io.writing import atomically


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
    add("--dynamics", choices=("synchronous", "asynchronous", "equilibrium"), default="synchronous")
    add("--n-steps", type=int, default=10_000, metavar="N", help="(default: 10000)")
    add("--n-spins", type=int, default=20, metavar="N", help="(default: 20)")
    add("--g", type=float, default=0.8, help="the strength of the couplings (default: 0.8)")
    add("--density", type=float, default=1.0, metavar="X", help="the share of couplings that exist")
    add("--field", type=float, default=0.0, metavar="X", help="negative for rare activity")
    add("--missing", type=float, default=0.0, metavar="X", help="the share of entries to hide")
    add("--seed", type=int, default=0, help="(default: 0)")


def run(options: Namespace) -> None:
    path, suffix = options.out, options.out.suffix.lower()
    if suffix not in (".npz", ".csv"):
        raise ValueError(f"--out must end in .npz or .csv; got {path}.")
    paths = [path] if suffix == ".npz" else [path, path.with_name(f"{path.stem}-coef.csv")]
    for earlier in filter(Path.exists, paths * (not options.overwrite)):
        raise ValueError(f"{earlier} already exists: pass --overwrite, or another --out.")
    makers: dict[str, Any] = {
        "synchronous": datasets.make_kinetic_ising,
        "asynchronous": datasets.make_async_ising,
        "equilibrium": datasets.make_equilibrium_ising,
    }
    rng = np.random.default_rng(options.seed)
    recipe = {"g": options.g, "density": options.density, "intercept": options.field}
    spins, *mask, coef, intercept = makers[options.dynamics](
        options.n_steps, options.n_spins, **recipe, random_state=rng
    )
    if options.missing:
        spins = datasets.mask_at_random(spins, options.missing, random_state=rng)
    if suffix == ".npz":
        updates: dict[str, Any] = {"update_times": mask[0]} if mask else {}
        with atomically(path) as stream:
            np.savez_compressed(stream, spins=spins, coef=coef, intercept=intercept, **updates)
    else:
        header = ",".join(f"s{unit}" for unit in range(options.n_spins))
        for target, values, style in zip(paths, (spins, coef), ("%g", "%.17g"), strict=True):
            with atomically(target) as stream:
                np.savetxt(stream, values, style, ",", header=header, comments="")
    print(
        f"Wrote {options.n_steps:,} steps of {options.n_spins} spins "
        f"to {' and '.join(map(str, paths))}."
    )
