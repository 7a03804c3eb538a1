"""``kiest fit``: fit a recording, and write the model, its couplings, its edges and a report."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

import kiest
from kiest.cli.held_out import print_held_out_scores
from kiest.cli.options import add_reading_options, given_options
from kiest.cli.reading import read_file
from kiest.cli.report import write_report
from kiest.cli.results import (
    EDGE_DIGITS,
    add_result_options,
    check_result_options,
    print_files_written,
)
from kiest.data.rasters.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.inspection import edge_table, why_untestable
from kiest.io import save_model
from kiest.io.writing import all_together, write_csv
from kiest.runtime.extras import require
from kiest.runtime.reporting import progress

if TYPE_CHECKING:
    from pandas import DataFrame

_RESULT_FILES = (
    "model.npz",
    "couplings.csv",
    "covariates.csv",
    "hidden.csv",
    "edges.csv",
    "report.png",
)
METHODS: dict[str, Callable[[], IsingEstimator]] = {
    "ml": kiest.MaximumLikelihood,
    "ml-cv": kiest.MaximumLikelihoodCV,
    "bayesian": kiest.BayesianIsing,
    "bayesian-sparse": partial(kiest.BayesianIsing, prior="sparse"),
    "decimation": kiest.Decimation,
    "nmf": kiest.NaiveMeanField,
    "tap": kiest.TAP,
    "exact-mf": kiest.ExactMeanField,
    "reflection": kiest.ExpectationReflection,
    "nonstationary": kiest.NonstationaryMaximumLikelihood,
    "nonstationary-mf": kiest.NonstationaryMeanField,
    "sho": kiest.AsyncSHO,
    "ave": kiest.AsyncAVE,
    "async-nmf": kiest.AsyncNaiveMeanField,
    "async-tap": kiest.AsyncTAP,
    "pseudo-likelihood": kiest.PseudoLikelihood,
    "boltzmann": partial(kiest.BoltzmannMachine, random_state=0),
    "equilibrium-mf": kiest.EquilibriumMeanField,
    "independent": kiest.IndependentSpins,
}


def add_options(parser: ArgumentParser) -> None:
    add_result_options(parser)
    add = parser.add_argument
    add(
        "--method",
        choices=METHODS,
        default="ml",
        metavar="NAME",
        help=f"{', '.join(METHODS)} (default: ml)",
    )
    add(
        "--alpha",
        type=float,
        help="the strength of the penalty (default: 1; learned if there are gaps)",
    )
    add("--l1-ratio", type=float, metavar="X", help="0 for ridge, 1 for lasso")
    add("--n-lags", type=int, metavar="N", help="how many past steps act on the next")
    add("--n-basis", type=int, metavar="N", help="write the lags of a pair in N smooth functions")
    add(
        "--population",
        action="store_true",
        default=None,
        help="add a term for the number of active units",
    )
    add(
        "--covariates",
        metavar="NAMES|FILE",
        help="inputs that are not units: columns such as speed,pos_*, or a second file",
    )
    add(
        "--covariate-lags",
        type=int,
        nargs="+",
        metavar="N",
        help="in bins, for a file beside spike times (default: 0)",
    )
    add("--hidden", type=int, metavar="N", help="add N units that were not recorded")
    add("--no-edges", action="store_true", help="skip the tests of the edges")
    add("--seed", type=int, default=0, help="for gaps and for the report's samples (default: 0)")
    add_reading_options(parser)


def run(options: Namespace) -> None:
    # A missing extra should stop the command before the fit, and not after it.
    require("matplotlib", "plot")
    check_result_options(options, _RESULT_FILES)
    trials = read_file(options)

    model = _build_model(options, trials)
    if isinstance(model, kiest.MissingDataEM):
        print(f"Fitting {type(model).__name__}, since there are gaps.")
    else:
        print(f"Fitting {type(model).__name__}.")
    model.fit(trials)
    print_held_out_scores(model, trials, options)
    table = _test_edges(model, trials, options)
    _write_results(model, trials, table, options)


def _build_model(options: Namespace, trials: Trials) -> IsingEstimator:
    """Return the estimator of ``--method``, wrapped in EM if there are gaps or hidden units."""
    verbose = not options.quiet
    needs_em = trials.missing is not None or options.hidden is not None
    if not needs_em:
        return _build_estimator(options, trials, verbose=verbose)

    estimator = _build_estimator(options, trials, verbose=False)  # EM has its own progress bar.
    if options.method == "ml" and options.alpha is None:
        estimator.set_params(alpha="auto")
    em_settings = {"random_state": options.seed, "n_jobs": options.n_jobs, "verbose": verbose}
    if options.hidden is not None:
        return kiest.HiddenUnits(estimator, n_hidden=options.hidden, **em_settings)
    model = kiest.MissingDataEM(estimator, posterior=not options.no_edges, **em_settings)
    if model.why_untestable() is not None:  # The posterior is sampled only to test the edges.
        model.set_params(posterior=False)
    return model


def _build_estimator(options: Namespace, trials: Trials, verbose: bool) -> IsingEstimator:
    """Return the estimator of ``--method``, with the parameters that the other flags set."""
    estimator = METHODS[options.method]()
    parameters = given_options(options, "alpha", "l1_ratio", "n_lags", "n_basis", "population")
    if trials.covariates is not None:
        names = trials.covariates.names
        has_names = trials.names is not None and all(isinstance(name, str) for name in names)
        columns = names if has_names else trials.covariates.indices
        parameters["covariates"] = columns.tolist()
    if options.method == "decimation" and parameters:
        # Decimation has none of these parameters. They belong to the estimator that it prunes.
        parameters = {"estimator": kiest.MaximumLikelihood().set_params(**parameters)}

    accepted = estimator.get_params()
    for name in parameters:
        if name not in accepted:
            raise ValueError(f"--method {options.method} takes no {name}=.")
    if "n_jobs" in accepted:
        parameters["n_jobs"] = options.n_jobs
    if "verbose" in accepted:
        parameters["verbose"] = verbose
    estimator.set_params(**parameters)
    return estimator


def _test_edges(model: IsingEstimator, trials: Trials, options: Namespace) -> DataFrame | None:
    """Return the table of edges, or print why there is none and return None."""
    reason = "--no-edges was given" if options.no_edges else why_untestable(model)
    if reason:
        print(f"There is no edges.csv, because {reason}.")
        return None
    print("Testing the edges.")
    table = edge_table(model, trials, fdr=options.fdr)
    print(
        f"{table['significant'].sum():,} of {len(table):,} edges are significant "
        f"at a false discovery rate of {options.fdr:g}."
    )
    if table.attrs["refuted"]:
        print("But the data refute the model, so that rate does not hold.")
    return table


def _write_results(
    model: IsingEstimator, trials: Trials, edges: DataFrame | None, options: Namespace
) -> None:
    tables = _parameter_tables(model, trials)
    if edges is not None:
        tables["edges.csv"] = edges
    n_files = len(tables) + 2  # The model and the report are not tables.
    title = f"{options.files[0].name}: {options.method}"
    with (
        all_together(options.out, _RESULT_FILES) as staging_folder,
        progress(n_files, "file", not options.quiet) as bar,
    ):
        save_model(model, staging_folder / "model.npz")
        bar.update()
        for file_name, table in tables.items():
            has_row_labels = table.index.name is not None
            n_digits = EDGE_DIGITS if table is edges else None
            write_csv(table, staging_folder / file_name, has_row_labels, n_digits)
            bar.update()
        write_report(staging_folder / "report.png", title, model, trials, edges, seed=options.seed)
        bar.update()
    print_files_written(options.out, _RESULT_FILES)


def _parameter_tables(model: IsingEstimator, trials: Trials) -> dict[str, DataFrame]:
    """Return the couplings, and any covariate effects and hidden states, by their file names."""
    pandas = require("pandas", "plot")
    units = np.arange(trials.n_spins) if trials.names is None else trials.names
    couplings = pandas.DataFrame(model.coef_, index=units, columns=units)
    tables = {"couplings.csv": couplings.rename_axis("target \\ source")}
    if trials.covariates is not None:
        covariates = trials.covariates.names
        effects = pandas.DataFrame(model.covariate_coef_, index=units, columns=covariates)
        tables["covariates.csv"] = effects.rename_axis("target")
    if isinstance(model, kiest.HiddenUnits) and model.n_hidden:
        hidden_proba = pandas.DataFrame(np.vstack(list(model.hidden_proba_)))
        tables["hidden.csv"] = hidden_proba.add_prefix("hidden ")
    return tables
