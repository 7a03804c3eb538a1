"""Find the synapses in spike times, and write the model, its edges, a graph and a report."""

from argparse import ArgumentParser, Namespace

from kiest import SynapticIsing
from kiest.cli.page import write_page
from kiest.cli.reading import add_spike_options, read_trains
from kiest.cli.results import add_result_options, check_result_options, say_written
from kiest.inspection import edge_table, to_networkx
from kiest.io import save_model
from kiest.io.writing import all_together, write_csv
from kiest.runtime.extras import require

_RESULTS = "model.npz", "edges.csv", "network.graphml", "report.html"


def add_options(parser: ArgumentParser) -> None:
    add_result_options(parser)
    parser.add_argument(
        "--max-delay",
        type=float,
        default=0.025,
        metavar="SECONDS",
        help="the longest delay to look for (default: 0.025)",
    )
    add_spike_options(parser)


def run(options: Namespace) -> None:
    networkx, _ = require("networkx", "plot"), require("pandas", "plot")
    check_result_options(options, _RESULTS)
    trains = read_trains(options)
    print("Fitting SynapticIsing; the first run also compiles, for half a minute.", flush=True)
    model = SynapticIsing(
        max_delay=options.max_delay, n_jobs=options.n_jobs, verbose=not options.quiet
    ).fit(trains)
    table = edge_table(model, trains, fdr=options.fdr)
    found = table[table["significant"]]
    print(
        f"In bins of {1000 * model.bin_width_:g} ms, {len(found):,} of {len(table):,} ordered "
        f"pairs are synapses at a false discovery rate of {options.fdr:g}: "
        f"{(found['coef'] > 0).sum():,} excitatory and {(found['coef'] < 0).sum():,} inhibitory."
    )
    if n_flagged := table["flag"].sum() // 2:
        print(f"{n_flagged:,} pair(s) show an artefact of spike sorting, and are flagged.")
    graph = to_networkx(table)
    chances = dict(zip(model.units_, map(float, model.excitatory_proba_), strict=True))
    networkx.set_node_attributes(graph, chances, "excitatory_proba")
    with all_together(options.out, _RESULTS) as draft:
        save_model(model, draft / "model.npz")
        write_csv(table, draft / "edges.csv", index=False)
        networkx.write_graphml(graph, draft / "network.graphml")
        write_page(draft / "report.html", options.files[0].name, model, trains, table, options.fdr)
    say_written(options.out, _RESULTS)
