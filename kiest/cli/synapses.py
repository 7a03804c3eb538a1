"""``kiest synapses``: find the synapses in spike times, and write them with a report."""

from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any

from kiest import report
from kiest.cli.each import add_each_option, run_once_or_for_each
from kiest.cli.modulation import add_modulation_option, follow_edges, modulation_files, write_curves
from kiest.cli.options import add_file_argument, add_spike_options
from kiest.cli.reading import read_trains
from kiest.cli.results import add_result_options, open_results, recording_name, writing
from kiest.cli.synapse_options import add_synapse_options, build_synaptic_estimator
from kiest.inspection import apply_decisions, edge_table
from kiest.io import read_decisions, save_model

_RESULT_FILES = ("model.npz", "edges.csv", "network.graphml", "report.html")


def add_options(parser: ArgumentParser) -> None:
    add_file_argument(parser)
    add_result_options(parser)
    add_each_option(parser)
    add_modulation_option(parser)
    parser.add_argument(
        "--decisions",
        type=Path,
        nargs="+",
        action="extend",
        metavar="FILE",
        help="the decisions.csv of a review, which the tables and the page then follow",
    )
    add_synapse_options(parser)
    add_spike_options(parser)


def run(options: Namespace) -> None:
    open_results(options, (), "networkx", "pandas", *["matplotlib"] * bool(options.modulation))
    run_once_or_for_each(options, partial(_analyse, decisions=_read_review(options)))


def _read_review(options: Namespace) -> Any:
    """Return the decisions in all the files as one table, and refuse any fault in them at once."""
    if options.decisions is None:
        return None
    import pandas

    decisions = pandas.concat(map(read_decisions, options.decisions), ignore_index=True).fillna("")
    return report.decisions_by_recording(decisions, options.files, options.each)


def _analyse(options: Namespace, decisions: Any) -> dict[str, Any]:
    results = open_results(
        options, [*_RESULT_FILES, *modulation_files(options)], "networkx", "pandas"
    )
    trains = read_trains(options)
    model = build_synaptic_estimator(options, trains)
    print("Fitting SynapticIsing; the first run also compiles, for about ten seconds.", flush=True)
    model.fit(trains)
    table = edge_table(model, trains, fdr=options.fdr)
    own_decisions = None if decisions is None else decisions[options.recording]
    if own_decisions is not None:
        table = apply_decisions(table, own_decisions)
    print(f"In bins of {1000 * model.bin_width_:g} ms, {report.describe_edges(table, options.fdr)}")
    curves = follow_edges(model, trains, table, options)

    title = recording_name(options.files)
    with writing(results) as folder:
        save_model(model, folder / "model.npz")
        report.write_table(table, folder / "edges.csv")
        report.write_network(model, table, folder / "network.graphml")
        write_curves(curves, folder)
        page = folder / "report.html"
        report.write_review_page(
            model,
            trains,
            page,
            fdr=options.fdr,
            decisions=own_decisions,
            modulation=curves.get("modulation"),
            title=title,
            recording=options.recording,
        )
    return {"edges": table} | curves
