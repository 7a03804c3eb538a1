"""``kiest synapses``: find the synapses in spike times, and write them with a report."""

from argparse import ArgumentParser, Namespace

from kiest import report
from kiest.cli.options import add_file_argument, add_spike_options
from kiest.cli.reading import read_trains
from kiest.cli.results import add_result_options, open_results, recording_name, writing
from kiest.cli.synapse_options import add_synapse_options, build_synaptic_estimator
from kiest.inspection import edge_table
from kiest.io import save_model

_RESULT_FILES = ("model.npz", "edges.csv", "network.graphml", "report.html")


def add_options(parser: ArgumentParser) -> None:
    add_file_argument(parser)
    add_result_options(parser)
    add_synapse_options(parser)
    add_spike_options(parser)


def run(options: Namespace) -> None:
    results = open_results(options, _RESULT_FILES, "networkx", "pandas")
    trains = read_trains(options)
    model = build_synaptic_estimator(options, trains)
    print("Fitting SynapticIsing; the first run also compiles, for about a minute.", flush=True)
    model.fit(trains)
    table = edge_table(model, trains, fdr=options.fdr)
    print(f"In bins of {1000 * model.bin_width_:g} ms, {report.describe_edges(table, options.fdr)}")

    title = recording_name(options.files)
    with writing(results) as folder:
        save_model(model, folder / "model.npz")
        report.write_table(table, folder / "edges.csv")
        report.write_network(model, table, folder / "network.graphml")
        page = folder / "report.html"
        report.write_review_page(model, trains, page, fdr=options.fdr, title=title)
