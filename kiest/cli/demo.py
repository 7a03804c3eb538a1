"""Simulate spike times and a binary series, and show how well their networks are recovered."""

from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from kiest import IndependentSpins, MaximumLikelihoodCV, SynapticIsing, metrics
from kiest.cli.page import write_page
from kiest.cli.report import write_report
from kiest.data.rasters.validation import read_trials
from kiest.datasets import make_kinetic_ising, make_spiking_network
from kiest.inspection import edge_table

_N_SPINS, _N_TRAIN, _N_TEST = 30, 8000, 2000


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="the folder for the report"
    )
    parser.add_argument("--seed", type=int, default=0, help="(default: 0)")


def run(options: Namespace) -> None:
    print("The first run also compiles, which takes about a minute.", flush=True)
    _spike_times(options)
    _binary_series(options)


def _fresh_path(folder: Path, suffix: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    paths = (folder / f"kiest-demo{f'-{k}' if k > 1 else ''}{suffix}" for k in count(1))
    return next(path for path in paths if not path.exists())


def _spike_times(options: Namespace) -> None:
    trains, coef, _ = make_spiking_network(shared_noise=True, random_state=options.seed)
    print(
        f"\nSpike times: {len(trains)} simulated neurons under shared input, with "
        f"{np.count_nonzero(coef)} synapses and {trains.n_spikes:,} spikes.",
        flush=True,
    )
    model = SynapticIsing(n_jobs=-1).fit(trains)
    print(
        _tally("SynapticIsing", model.inclusion_proba_ > 0.5, coef != 0) + " as likelier than not."
    )
    if find_spec("pandas"):
        path = _fresh_path(options.out, ".html")
        write_page(path, "the kiest demo", model, trains, edge_table(model, trains), 0.05)
        print(f"Wrote {path}. For spike times of your own, run: kiest synapses FILE --out DIR")


def _tally(name: str, found: Any, real: Any) -> str:
    return (
        f"{name} found {(found & real).sum()} of the {real.sum()} true edges, and "
        f"{(found & ~real).sum()} false ones,"
    )


def _binary_series(options: Namespace) -> None:
    spins, coef, _ = make_kinetic_ising(
        _N_TRAIN + _N_TEST, _N_SPINS, g=0.7, density=0.1, intercept=-0.5, random_state=options.seed
    )
    train, test = spins[:_N_TRAIN], spins[_N_TRAIN:]
    print(
        f"\nA binary series: simulated {_N_SPINS} sparsely coupled units for {len(spins):,} steps."
    )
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
    print(_tally("The test", table["significant"], real), "at a false discovery rate of 0.05.")
    path = _fresh_path(options.out, ".png")
    write_report(path, "kiest demo", model, read_trials(train), table, coef, options.seed)
    print(f"Wrote {path}.")
