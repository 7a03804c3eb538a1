"""``--modulation``: how the called edges change, as a table and a picture."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from kiest import report
from kiest.inspection import edge_modulation


def add_modulation_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--modulation",
        choices=("time", "interval"),
        help="follow each called edge through time, or against its source's last interval",
    )


def modulation_files(options: Namespace) -> list[str]:
    return ["modulation.csv", "modulation.png"] if options.modulation else []


def follow_edges(model: Any, data: Any, edges: Any, options: Namespace) -> dict[str, Any]:
    """Return the table "modulation" for the significant ``edges``, if it was asked for."""
    if not options.modulation:
        return {}
    is_followed = edges["significant"] & ~edges["source"].isin(edges.attrs.get("covariates", ()))
    for column in {"lag", "peak_lag"} & set(edges):
        is_followed &= edges[column] > 0
    curves = edge_modulation(
        model,
        data,
        by=options.modulation,
        edges=edges[is_followed],
        fdr=options.fdr,
        random_state=getattr(options, "seed", 0),
        n_jobs=options.n_jobs,
    )
    print(report.describe_edges(curves), f"The levels are in {curves.attrs['time_unit']}.")
    return {"modulation": curves}


def write_curves(tables: dict[str, Any], folder: Path) -> None:
    if "modulation" in tables:
        report.write_table(tables["modulation"], folder / "modulation.csv")
        report.write_modulation_picture(tables["modulation"], folder / "modulation.png")
