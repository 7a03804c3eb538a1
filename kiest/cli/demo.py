"""Simulate a network, cross-validate a fit, and show how well the truth was recovered."""

from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from itertools import count
from pathlib import Path

import numpy as np

from kiest import IndependentSpins, MaximumLikelihoodCV, metrics
from kiest.cli.report import write_report
from kiest.data.door import read_trials
from kiest.datasets import make_kinetic_ising
from kiest.inspection import edge_table

_N_SPINS, _N_TRAIN, _N_TEST = 30, 8000, 2000


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="the folder for the report"
    )
    parser.add_argument("--seed", type=int, default=0, help="(default: 0)")


def run(options: Namespace) -> None:
    spins, coef, _ = make_kinetic_ising(
        _N_TRAIN + _N_TEST, _N_SPINS, g=0.7, density=0.1, intercept=-0.5, random_state=options.seed
    )
    train, test = spins[:_N_TRAIN], spins[_N_TRAIN:]
    print(f"Simulated {_N_SPINS} sparsely coupled units for {len(spins):,} steps.")
    print("Fitting; the first run also compiles, which takes a few seconds.", flush=True)
    model = MaximumLikelihoodCV().fit(train)
    print(f"Cross-validation chose alpha = {model.alpha_:.3g}.")
    print(
        f"Held-out log-likelihood per unit and step: {model.score(test):.4f}, against "
        f"{IndependentSpins().fit(train).score(test):.4f} for independent units."
    )
    print(
        f"Recovery of the true couplings: RMSE {metrics.coupling_rmse(coef, model.coef_):.4f}, "
        f"correlation {np.corrcoef(coef.ravel(), model.coef_.ravel())[0, 1]:.3f}."
    )
    if not (find_spec("matplotlib") and find_spec("pandas")):
        print('For the edges and a picture, install the "plot" extra: pip install ".[plot]"')
        return
    table = edge_table(model, train)
    real = coef[table["target"], table["source"]] != 0
    print(
        f"Found {(table['significant'] & real).sum()} of the {real.sum()} true edges, and "
        f"{(table['significant'] & ~real).sum()} false ones, at a false discovery rate of 0.05."
    )
    options.out.mkdir(parents=True, exist_ok=True)
    paths = (options.out / f"kiest-demo{f'-{k}' if k > 1 else ''}.png" for k in count(1))
    path = next(path for path in paths if not path.exists())
    write_report(path, "kiest demo", model, read_trials(train), table, coef, options.seed)
    print(f"Wrote {path}.")
