"""``kiest fit``: fit a recording, and write the model, its couplings, its edges and a report."""

from argparse import ArgumentParser, Namespace
from typing import Any

import kiest
from kiest import report
from kiest.cli.each import add_each_option, run_once_or_for_each
from kiest.cli.methods import METHODS, add_method_options, build_estimator, without_bursts
from kiest.cli.modulation import add_modulation_option, follow_edges, modulation_files, write_curves
from kiest.cli.options import (
    add_file_argument,
    add_reading_options,
    given_options,
    say,
    shows_progress,
)
from kiest.cli.reading import read_file, refuse_options
from kiest.cli.results import add_result_options, open_results, recording_name, writing
from kiest.inspection import edge_table, held_out_score, why_untestable
from kiest.io import save_model
from kiest.preprocessing import BurstRemover

_TEST_OPTIONS = "same_step", "pool_lags", "test_covariates", "null", "alternative"


def add_options(parser: ArgumentParser) -> None:
    add_file_argument(parser)
    add_result_options(parser)
    add_each_option(parser)
    add_modulation_option(parser)
    add_method_options(parser, list(METHODS), default="ml")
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
        choices=("auto", "theoretical", "empirical"),
        help="auto allows for drift, memory and shared input; theoretical trusts the model; "
        "empirical judges each pair against the typical pair (default: auto)",
    )
    add(
        "--alternative",
        choices=("two-sided", "greater", "less"),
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
    run_once_or_for_each(options, _analyse)


def _analyse(options: Namespace) -> dict[str, Any]:
    results = open_results(options, _result_files(options), "matplotlib", "pandas")
    data = read_file(options)
    if options.remove_bursts:
        data = without_bursts(data, BurstRemover().fit(data))
    model = _build_model(options, data)
    reason = "--no-edges was given" if options.no_edges else why_untestable(model)
    if reason:
        problem = reason.replace("{", "{{").replace("}", "}}")
        refuse_options(
            options,
            (*_TEST_OPTIONS, "modulation"),
            f"{{}} has no use: no edge is tested, because {problem}.",
        )
    if options.modulation and options.method == "potts":
        raise ValueError("--modulation follows the edges of binary units, and not of states.")
    is_synchronous = options.method not in ("sho", "ave", "pseudo-likelihood")
    if options.modulation == "interval" and (data.has_gaps or not is_synchronous):
        raise ValueError("--modulation interval needs a synchronous model, and data with no gaps.")
    if options.test_covariates and options.covariates is None:
        raise ValueError("--test-covariates has no use without --covariates.")
    if options.test_covariates and data.has_gaps:
        raise ValueError("Covariates cannot be tested in data with gaps: drop --test-covariates.")

    print(f"Fitting {type(model).__name__}{', since there are gaps' * data.has_gaps}.")
    model.fit(data)
    _print_held_out_scores(model, data, options)
    tables = report.parameter_tables(model)
    curves = {}
    if reason:
        print(f"There is no edges.csv, because {reason}.")
    else:
        print("Testing the edges.")
        test = given_options(options, *_TEST_OPTIONS)
        test["covariates"] = test.pop("test_covariates", False)
        tables["edges"] = edge_table(model, data, fdr=options.fdr, **test)
        say(report.describe_edges(tables["edges"], options.fdr), options)
        curves = follow_edges(model, data, tables["edges"], options)

    with writing(results) as folder:
        save_model(model, folder / "model.npz")
        for name, table in tables.items():
            report.write_table(table, folder / f"{name}.csv")
        write_curves(curves, folder)
        title = f"{recording_name(options.files)}: {options.method}"
        picture = {"edges": tables.get("edges"), "title": title, "random_state": options.seed}
        report.write_fit_picture(model, data, folder / "report.png", **picture)
    return {"edges": tables["edges"]} | curves if "edges" in tables else {}


def _result_files(options: Namespace) -> list[str]:
    is_written = {
        "edges.csv": not options.no_edges,
        "state_couplings.csv": options.method == "potts",
        "covariates.csv": options.covariates,
        "subjects.csv": options.subjects,
        "hidden.csv": options.hidden,
    }
    optional = [*filter(is_written.get, is_written), *modulation_files(options)]
    return ["model.npz", "couplings.csv", "report.png", *optional]


def _build_model(options: Namespace, data: Any) -> Any:
    """Return the estimator of ``--method``, wrapped in EM if there are gaps or hidden units."""
    verbose = shows_progress(options)
    if not data.has_gaps and options.hidden is None:
        return build_estimator(options, data, verbose=verbose)
    estimator = build_estimator(options, data, verbose=False)  # EM has its own progress bar.
    if options.method == "ml" and options.alpha is None:
        estimator.set_params(alpha="auto")
    settings = {"random_state": options.seed, "n_jobs": options.n_jobs, "verbose": verbose}
    if options.hidden is not None:
        return kiest.HiddenUnits(estimator, n_hidden=options.hidden, **settings)
    model = kiest.MissingDataEM(estimator, posterior=not options.no_edges, **settings)
    if why_untestable(model):  # The posterior is sampled only to test the edges.
        model.set_params(posterior=False)
    return model


def _print_held_out_scores(model: Any, data: Any, options: Namespace) -> None:
    print("Fitting again without a fifth of the data, and scoring on that.")
    try:
        result = held_out_score(model, data, n_jobs=options.n_jobs)
    except ValueError as error:  # The fit to all the data is of use without this.
        print(error)
        return
    print(f"Held-out {result.measure} on {result.held_out}, in nats per unit and step:")
    print(f"  {result.score:.5f}  {options.method}")
    print(f"  {result.baseline:.5f}  independent units")
    if result.score < result.baseline:
        remedy = "a larger --alpha" if options.method == "potts" else "--method ml-cv"
        print(
            "  The couplings predict worse than none at all, as is common if most pairs are "
            "unconnected. That does not harm the tests of the edges. "
            f"To predict better, try {remedy}."
        )
