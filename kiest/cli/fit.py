"""``kiest fit``: fit a recording, and write the model, its couplings, its edges and a report."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import kiest
from kiest.cli import potts
from kiest.cli.held_out import print_held_out_scores
from kiest.cli.methods import METHODS, add_method_options, build_estimator, without_bursts
from kiest.cli.options import add_file_argument, add_reading_options, flag_of, given_options
from kiest.cli.reading import read_file
from kiest.cli.report import write_report
from kiest.cli.results import (
    EDGE_DIGITS,
    add_result_options,
    open_results,
    recording_name,
    writing,
)
from kiest.data.rasters.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.discoveries import FEWEST_PAIRS_FOR_A_BULK
from kiest.estimators.edges import ALTERNATIVES, NULLS
from kiest.inspection import edge_table, why_untestable
from kiest.io import save_model
from kiest.io.writing import write_csv
from kiest.preprocessing import BurstRemover
from kiest.runtime.extras import require
from kiest.runtime.reporting import progress
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame

_TEST_OPTIONS = "same_step", "pool_lags", "test_covariates", "null", "alternative"
# The bulk of the pairs counts as too wide if its spread exceeds 1 by so many of its standard
# errors, and by a share that matters. That error is about 1.2 / √n for n pairs.
_SPREAD_IN_ERRORS = 2.5
_ERROR_OF_SPREAD = 1.2
_LEAST_EXCESS_SPREAD = 0.1


def add_options(parser: ArgumentParser) -> None:
    add_file_argument(parser)
    add_result_options(parser)
    add_method_options(parser, [*METHODS, "potts"], default="ml")
    add = parser.add_argument
    add("--hidden", type=int, metavar="N", help="add N units that were not recorded")
    add("--no-edges", action="store_true", help="skip the tests of the edges")
    add("--same-step", action="store_true", default=None, help="test dependence within a step too")
    add("--pool-lags", action="store_true", default=None, help="test each pair once, over all lags")
    add(
        "--test-covariates",
        action="store_true",
        default=None,
        help="test the effects of the covariates too",
    )
    add(
        "--null",
        choices=NULLS,
        help="empirical judges each pair against the typical pair; use it only if most pairs are "
        "unconnected (default: theoretical)",
    )
    add(
        "--alternative",
        choices=ALTERNATIVES,
        help="greater looks only for positive couplings, and less only for negative ones",
    )
    add(
        "--seed",
        type=int,
        default=0,
        help="the seed for filling gaps, and for the report's simulation (default: 0)",
    )
    add_reading_options(parser)


def run(options: Namespace) -> None:
    # A missing extra should stop the command before the fit, and not after it.
    require("matplotlib", "plot")
    open_results(options, _result_files(options))
    if options.method == "potts":
        _fit_states(options)
    else:
        _fit_spins(options)


def _result_files(options: Namespace) -> list[str]:
    is_written = {
        "edges.csv": not options.no_edges,
        "state_couplings.csv": options.method == "potts",
        "covariates.csv": options.covariates,
        "subjects.csv": options.subjects,
        "hidden.csv": options.hidden,
    }
    return ["model.npz", "couplings.csv", "report.png", *filter(is_written.get, is_written)]


def _fit_spins(options: Namespace) -> None:
    trials = read_file(options)
    if options.remove_bursts:
        trials = without_bursts(trials, BurstRemover().fit(trials))

    model = _build_model(options, trials)
    _refuse_unused_test_options(model, options)
    if options.test_covariates and trials.covariates is None:
        raise ValueError("--test-covariates has no use without --covariates.")
    if options.test_covariates and trials.missing is not None:
        raise ValueError("Covariates cannot be tested in data with gaps: drop --test-covariates.")
    if isinstance(model, kiest.MissingDataEM):
        print(f"Fitting {type(model).__name__}, since there are gaps.")
    else:
        print(f"Fitting {type(model).__name__}.")
    model.fit(trials)
    print_held_out_scores(model, trials, options)
    edges = _test_edges(model, trials, options)

    def report(path: Path, title: str) -> None:
        write_report(path, title, model, trials, edges, seed=options.seed)

    _write_results(model, _parameter_tables(model, trials), edges, report, options)


def _fit_states(options: Namespace) -> None:
    series = potts.read_states(options)
    model = kiest.KineticPotts(n_jobs=options.n_jobs, verbose=not options.quiet)
    model.set_params(**given_options(options, "alpha"))
    _refuse_unused_test_options(model, options)
    print("Fitting KineticPotts.")
    model.fit(series)
    potts.print_held_out_scores(model, series)
    edges = _test_edges(model, series, options)
    tables = {
        "couplings.csv": _couplings_table(model, series.rows.names),
        "state_couplings.csv": potts.state_couplings(model, series),
    }
    _write_results(model, tables, edges, partial(potts.write_report, model, edges), options)


def _refuse_unused_test_options(model: IsingEstimator, options: Namespace) -> None:
    reason = _why_no_edges(model, options)
    unused_options = given_options(options, *_TEST_OPTIONS)
    if reason and unused_options:
        first_name = next(iter(unused_options))
        raise ValueError(f"{flag_of(first_name)} has no use: no edge is tested, because {reason}.")


def _build_model(options: Namespace, trials: Trials) -> IsingEstimator:
    """Return the estimator of ``--method``, wrapped in EM if there are gaps or hidden units."""
    verbose = not options.quiet
    needs_em = trials.missing is not None or options.hidden is not None
    if not needs_em:
        return build_estimator(options, trials, verbose=verbose)

    estimator = build_estimator(options, trials, verbose=False)  # EM has its own progress bar.
    if options.method == "ml" and options.alpha is None:
        estimator.set_params(alpha="auto")
    em_settings = {"random_state": options.seed, "n_jobs": options.n_jobs, "verbose": verbose}
    if options.hidden is not None:
        return kiest.HiddenUnits(estimator, n_hidden=options.hidden, **em_settings)
    model = kiest.MissingDataEM(estimator, posterior=not options.no_edges, **em_settings)
    if model.why_untestable() is not None:  # The posterior is sampled only to test the edges.
        model.set_params(posterior=False)
    return model


def _why_no_edges(model: IsingEstimator, options: Namespace) -> str | None:
    return "--no-edges was given" if options.no_edges else why_untestable(model)


def _test_edges(model: IsingEstimator, data: object, options: Namespace) -> DataFrame | None:
    """Return the table of edges, or print why there is none and return None."""
    reason = _why_no_edges(model, options)
    if reason:
        print(f"There is no edges.csv, because {reason}.")
        return None
    print("Testing the edges.")
    test_options = given_options(options, *_TEST_OPTIONS)
    test_options["covariates"] = test_options.pop("test_covariates", False)
    table = edge_table(model, data, fdr=options.fdr, **test_options)  # type: ignore[arg-type]
    print(
        f"{table['significant'].sum():,} of {len(table):,} edges are significant "
        f"at a false discovery rate of {options.fdr:g}."
    )
    if table.attrs["refuted"]:
        print("But the data refute the model, so that rate does not hold.")
    if options.null != "empirical":
        _print_if_most_pairs_look_coupled(table, options)
    return table


def _print_if_most_pairs_look_coupled(table: DataFrame, options: Namespace) -> None:
    spread = table.attrs.get("z_spread", 1.0)
    if len(table) < FEWEST_PAIRS_FOR_A_BULK:
        return
    by_chance = _SPREAD_IN_ERRORS * _ERROR_OF_SPREAD / len(table) ** 0.5
    if spread <= 1 + max(by_chance, _LEAST_EXCESS_SPREAD):
        return
    n_called = table.attrs["n_empirical"]
    print(
        f"Most pairs look coupled: the bulk of z has a spread of {spread:.2f}, where unconnected "
        "pairs give 1. The network may be dense, or something unmeasured may drive all the units. "
        "If you expect most pairs to be unconnected, --null empirical would call "
        f"{n_called:,} of the edges."
    )


def _write_results(
    model: IsingEstimator,
    tables: dict[str, DataFrame],
    edges: DataFrame | None,
    report: Callable[[Path, str], None],
    options: Namespace,
) -> None:
    """Write the model and the tables. ``report`` draws the picture, given its path and title."""
    if edges is not None:
        tables["edges.csv"] = edges
    n_files = len(tables) + 2  # The model and the report are not tables.
    title = f"{recording_name(options.files)}: {options.method}"
    with (
        writing(open_results(options, list(tables))) as staging_folder,
        progress(n_files, "file", not options.quiet) as bar,
    ):
        save_model(model, staging_folder / "model.npz")
        bar.update()
        for file_name, table in tables.items():
            has_row_labels = table.index.name is not None
            n_digits = EDGE_DIGITS if table is edges else None
            write_csv(table, staging_folder / file_name, has_row_labels, n_digits)
            bar.update()
        report(staging_folder / "report.png", title)
        bar.update()


def _couplings_table(model: IsingEstimator, names: Array | None) -> DataFrame:
    couplings = require("pandas", "plot").DataFrame(model.coef_, index=names, columns=names)
    return couplings.rename_axis("target \\ source")


def _parameter_tables(model: IsingEstimator, trials: Trials) -> dict[str, DataFrame]:
    """Return the couplings, and any other estimates that the model has, by their file names."""
    pandas = require("pandas", "plot")
    units = trials.names
    tables = {"couplings.csv": _couplings_table(model, units)}
    if trials.covariates is not None:
        covariates = trials.covariates.names
        effects = pandas.DataFrame(model.covariate_coef_, index=units, columns=covariates)
        tables["covariates.csv"] = effects.rename_axis("target")
    if trials.subjects is not None:
        fields = pandas.DataFrame(model.subject_intercept_, index=model.subjects_, columns=units)
        tables["subjects.csv"] = fields.rename_axis("subject")
    if isinstance(model, kiest.HiddenUnits) and model.n_hidden:
        hidden_proba = pandas.DataFrame(np.vstack(list(model.hidden_proba_)))
        tables["hidden.csv"] = hidden_proba.add_prefix("hidden ")
    return tables
