"""``--each``: running a command on one recording after another."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from copy import copy
from typing import Any

from kiest import report
from kiest.cli.messages import run_and_report
from kiest.cli.modulation import modulation_files
from kiest.cli.results import open_results, writing

# An analysis writes one recording's results, and returns those of its tables that a study joins.
Analysis = Callable[[Namespace], dict[str, Any]]


def add_each_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--each",
        action="store_true",
        help="each file or folder is a recording of its own, whose results get a folder. One "
        "edges.csv holds them all",
    )
    parser.set_defaults(recording=None)


def run_once_or_for_each(options: Namespace, analyse: Analysis) -> None:
    if not options.each:
        analyse(options)
        return
    results = open_results(options, ["edges.csv", *modulation_files(options)[:1]], "pandas")
    recordings = report.recording_names(options.files)
    tables: dict[str, dict[str, Any]] = {}
    failed = []

    def analyse_and_keep(own: Namespace) -> None:
        for kind, table in analyse(own).items():
            tables.setdefault(kind, {})[own.recording] = table

    for number, (name, path) in enumerate(recordings.items(), 1):
        print(f"\nRecording {number} of {len(recordings)}: {name}", flush=True)
        own = copy(options)
        own.files, own.out, own.recording = [path], options.out / name, name
        if not run_and_report(analyse_and_keep, own):
            failed.append(name)
    if len(failed) < len(recordings):  # Even with no table, that of an earlier run must go.
        print()
        with writing(results) as folder:
            for kind, by_recording in tables.items():
                report.write_table(report.study_table(by_recording), folder / f"{kind}.csv")
    if failed:
        share = f"{len(failed)} of the {len(recordings)} recordings"
        raise ValueError(f"{share} failed, and are left out: {', '.join(failed)}.")
