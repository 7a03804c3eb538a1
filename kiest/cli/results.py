"""The options that the commands that fit share, and the folder that they write."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from kiest.cli.options import given_options
from kiest.report import ResultFolder


def add_result_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--overwrite", action="store_true", help="replace earlier results")
    add(
        "--fdr",
        type=float,
        default=0.05,
        help="the share of the called edges that may be false (default: 0.05)",
    )
    add(
        "--n-jobs",
        type=int,
        default=-1,
        metavar="N",
        help="the number of workers (default: all cores)",
    )
    add("--quiet", action="store_true", help="hide the progress bar")


def open_results(options: Namespace, names: Sequence[str], *packages: str) -> ResultFolder:
    """Return the folder ``--out``, or refuse whatever would stop the results from being written."""
    for package in packages:
        if sys.modules.get(package, True) is None or find_spec(package) is None:
            raise ImportError(
                f"This needs {package}, which comes with kiest's 'plot' extra: "
                'run pip install ".[plot]" in the kiest folder.'
            )
    if not 0 < options.fdr <= 1:
        raise ValueError(f"--fdr must be above 0 and at most 1; got {options.fdr:g}.")
    others = given_options(options, "covariates", "positions", "cell_types").values()
    inputs = [*options.files, *map(str, others), *(getattr(options, "decisions", None) or ())]
    return ResultFolder(options.out, names, overwrite=options.overwrite, inputs=inputs)


def recording_name(files: Sequence[Path]) -> str:
    """Name the files that were read as one recording, for the title of a report."""
    names = [path.absolute().name for path in files]
    if len(set(names)) < len(names):
        names = [path.as_posix() for path in files]
    first, *others = names
    if len(others) > 1:
        return f"{first} and {len(others)} more"
    return " and ".join([first, *others])


@contextmanager
def writing(results: ResultFolder) -> Iterator[Path]:
    """Yield the folder to write the results in, and then say which were written."""
    with results.writing() as folder:
        yield folder
        names = sorted(path.name for path in folder.iterdir())
    print(f"Wrote {', '.join(names) or 'no table'} in {results.path}.")
