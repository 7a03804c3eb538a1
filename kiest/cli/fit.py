"""Fit a recording, and write the model, its couplings, its edges and a report."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

import kiest
from kiest.cli.reading import add_reading_options, read_file
from kiest.cli.report import write_report
from kiest.cli.results import add_result_options, check_result_options, say_written
from kiest.data.rasters.trials import Trials
from kiest.estimators.equilibrium.base import EquilibriumEstimator
from kiest.inspection import edge_table, why_untestable
from kiest.io import save_model
from kiest.io.writing import all_together, write_csv
from kiest.runtime.extras import require
from kiest.runtime.reporting import deferred_warnings, progress
from kiest.runtime.workers import map_threads

_RESULTS = "model.npz", "couplings.csv", "covariates.csv", "hidden.csv", "edges.csv", "report.png"
METHODS: dict[str, Callable[[], Any]] = {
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
_HELD_OUT = 0.2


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
    require("matplotlib", "plot")
    check_result_options(options, _RESULTS)
    trials = read_file(options)
    model = _build(options, trials)
    print(
        f"Fitting {model.__class__.__name__}"
        + (", since there are gaps." if isinstance(model, kiest.MissingDataEM) else ".")
    )
    model.fit(trials)
    _print_scores(model, trials, options)
    table = None
    if reason := "--no-edges was given" if options.no_edges else why_untestable(model):
        print(f"There is no edges.csv, because {reason}.")
    else:
        print("Testing the edges.")
        table = edge_table(model, trials, fdr=options.fdr)
        found = f"{table['significant'].sum():,} of {len(table):,} edges are significant"
        print(f"{found} at a false discovery rate of {options.fdr:g}.")
        if table.attrs["refuted"]:
            print("But the data refute the model, so that rate does not hold. See kiest synapses.")
    _write(model, trials, table, options)


def _build(options: Namespace, trials: Trials) -> Any:
    model, has_gaps = METHODS[options.method](), trials.missing is not None
    is_wrapped = has_gaps or options.hidden is not None
    chosen = {
        name: getattr(options, name)
        for name in ("alpha", "l1_ratio", "n_lags", "n_basis", "population")
    }
    if trials.covariates is not None:
        named = trials.names is not None and all(
            isinstance(x, str) for x in trials.covariates.names
        )
        chosen["covariates"] = (
            trials.covariates.names if named else trials.covariates.indices
        ).tolist()
    chosen = {name: value for name, value in chosen.items() if value is not None}
    if options.method == "decimation" and chosen:
        model.set_params(estimator=kiest.MaximumLikelihood(**chosen))
        chosen = {}
    if unknown := [name for name in chosen if name not in model.get_params()]:
        raise ValueError(f"--method {options.method} takes no {unknown[0]}=.")
    shared = {"n_jobs": options.n_jobs, "verbose": not options.quiet and not is_wrapped}
    model.set_params(
        **chosen, **{name: shared[name] for name in shared.keys() & model.get_params()}
    )
    if not is_wrapped:
        return model
    if options.method == "ml" and options.alpha is None:
        model.set_params(alpha="auto")
    common = {"random_state": options.seed, "n_jobs": options.n_jobs, "verbose": not options.quiet}
    if options.hidden is not None:
        return kiest.HiddenUnits(model, n_hidden=options.hidden, **common)
    em = kiest.MissingDataEM(model, posterior=not options.no_edges, **common)
    return em.set_params(posterior=em.why_untestable() is None)


def _quick(model: Any) -> Any:
    """Return a copy that reaches the same fit sooner: from this one, or with no error bars."""
    if isinstance(model, kiest.MaximumLikelihood) and model.alpha != "auto":
        return copy(model).set_params(warm_start=True)
    return clone(model).set_params(**dict.fromkeys({"posterior"} & set(model.get_params()), False))


def _print_scores(model: Any, trials: Trials, options: Namespace) -> None:
    """Fit again without the last trials or steps, and score on those."""
    by_time = np.ndim(model.intercept_) == 2
    cut = round(trials.n_rows * (1 - _HELD_OUT))
    if by_time or trials.n_trials >= 1 / _HELD_OUT:
        cut = trials.bounds[1:-1][np.abs(trials.bounds[1:-1] - cut).argmin()]
    train, test = trials.of_rows([np.arange(cut)]), trials.of_rows([np.arange(cut, trials.n_rows)])
    if min(train.n_transitions, test.n_transitions) < (options.n_lags or 1) or (
        by_time and train.n_trials < 2
    ):
        print("The recording is too short to hold any of it out.")
        return
    baseline: Any = kiest.IndependentSpins(time_varying=by_time)
    if trials.missing is not None:
        baseline = kiest.MissingDataEM(baseline, random_state=options.seed)
    print("Fitting again without the end of the recording, and scoring on it.")
    with deferred_warnings() as held:
        fitted, alone = _quick(model).fit(train), baseline.fit(replace(train, covariates=None))
        pairs = (fitted, test), (alone, replace(test, covariates=None))
        scores = map_threads(
            lambda pair: pair[0].score(pair[1]), pairs, options.n_jobs, not options.quiet
        )
        held.clear()  # The fit to all the data has given its own.
    pseudo = isinstance(getattr(model, "estimator_", model), EquilibriumEstimator)
    print(
        f"Held-out log{' pseudo' * pseudo}-likelihood on the last {test.n_rows:,} steps, "
        f"in nats per unit and step:\n  {scores[0]:.5f}  {options.method}\n"
        f"  {scores[1]:.5f}  independent units"
    )
    if scores[0] < scores[1]:
        print("  The couplings predict worse than none at all: try --method ml-cv.")


def _write(model: Any, trials: Trials, table: Any, options: Namespace) -> None:
    names = np.arange(trials.n_spins) if trials.names is None else trials.names
    matrix = require("pandas", "plot").DataFrame(model.coef_, index=names, columns=names)
    tables = {"couplings.csv": matrix.rename_axis("target \\ source")}
    if trials.covariates is not None:
        effects = type(matrix)(model.covariate_coef_, names, trials.covariates.names)
        tables["covariates.csv"] = effects.rename_axis("target")
    if options.hidden:
        tables["hidden.csv"] = type(matrix)(np.vstack(model.hidden_proba_)).add_prefix("hidden ")
    if table is not None:
        tables["edges.csv"] = table
    with (
        all_together(options.out, _RESULTS) as draft,
        progress(len(tables) + 2, "file", not options.quiet) as bar,
    ):
        save_model(model, draft / "model.npz")
        bar.update()
        for name, frame in tables.items():
            write_csv(frame, draft / name, index=frame.index.name is not None)
            bar.update()
        title = f"{options.files[0].name}: {options.method}"
        write_report(draft / "report.png", title, model, trials, table, seed=options.seed)
        bar.update()
    say_written(options.out, _RESULTS)
