"""``kiest synapses``: find the synapses in spike times, and write them with a report."""

from __future__ import annotations

import re
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from kiest import SynapticIsing
from kiest.cli.options import add_file_argument, add_spike_options
from kiest.cli.page import count_flagged_pairs, write_page
from kiest.cli.reading import read_trains
from kiest.cli.results import (
    EDGE_DIGITS,
    add_result_options,
    open_results,
    recording_name,
    writing,
)
from kiest.cli.synapse_options import add_synapse_options, build_synaptic_estimator
from kiest.inspection import edge_table, to_networkx
from kiest.io import save_model
from kiest.io.writing import write_csv
from kiest.runtime.extras import require

if TYPE_CHECKING:
    from pandas import DataFrame

_CONTROL_CHARACTER = re.compile("[\\x00-\\x08\\x0b\\x0c\\x0e-\\x1f]")
_RESULT_FILES = ("model.npz", "edges.csv", "network.graphml", "report.html")


def add_options(parser: ArgumentParser) -> None:
    add_file_argument(parser)
    add_result_options(parser)
    add_synapse_options(parser)
    add_spike_options(parser)


def run(options: Namespace) -> None:
    # A missing extra should stop the command before the fit, and not after it.
    networkx = require("networkx", "plot")
    require("pandas", "plot")
    results = open_results(options, _RESULT_FILES)
    trains = read_trains(options)
    model = build_synaptic_estimator(options, trains)

    print("Fitting SynapticIsing; the first run also compiles, for about a minute.", flush=True)
    model.fit(trains)
    table = edge_table(model, trains, fdr=options.fdr)
    _print_findings(model, table, options.fdr)

    graph = to_networkx(table)
    excitatory_proba = dict(zip(model.units_, model.excitatory_proba_.tolist(), strict=True))
    networkx.set_node_attributes(graph, excitatory_proba, "excitatory_proba")
    # XML has no way to write a control character.
    spoilt = [unit for unit in graph if isinstance(unit, str) and _CONTROL_CHARACTER.search(unit)]
    escaped = {unit: unit.encode("unicode_escape").decode() for unit in spoilt}
    graph = networkx.relabel_nodes(graph, escaped)
    title = recording_name(options.files)
    with writing(results) as staging_folder:
        save_model(model, staging_folder / "model.npz")
        write_csv(table, staging_folder / "edges.csv", index=False, n_digits=EDGE_DIGITS)
        networkx.write_graphml(graph, staging_folder / "network.graphml")
        write_page(staging_folder / "report.html", title, model, trains, table, options.fdr)


def _print_findings(model: SynapticIsing, table: DataFrame, fdr: float) -> None:
    synapses = table[table["significant"]]
    n_excitatory = (synapses["coef"] > 0).sum()
    n_inhibitory = (synapses["coef"] < 0).sum()
    print(
        f"In bins of {1000 * model.bin_width_:g} ms, {len(synapses):,} of {len(table):,} ordered "
        f"pairs are synapses at a false discovery rate of {fdr:g}: "
        f"{n_excitatory:,} excitatory and {n_inhibitory:,} inhibitory."
    )
    others = table.loc[~table["significant"] & (table["verdict"] != "none"), "verdict"]
    rivals = others.value_counts()
    if len(rivals):
        counts = ", ".join(f"{verdict} {count:,}" for verdict, count in rivals.items())
        print(f"Verdicts of the rows that are not significant: {counts}.")
    n_flagged = count_flagged_pairs(table)
    if n_flagged:
        print(f"{n_flagged:,} pair(s) show an artefact of spike sorting, and are flagged.")
