"""The options that the commands that fit share, and the folder that they write."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kiest.cli.options import given_options
from kiest.io.multiple_files import distinct_names
from kiest.report import ResultFolder
from kiest.runtime.arguments import check_number

# A table of every pair is large, and no estimate in it is more exact than so many digits.
EDGE_DIGITS = 6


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
    add("--quiet", action="store_true", help="hide the progress bars")


def open_results(options: Namespace, names: Sequence[str]) -> ResultFolder:
    """Return the folder ``--out``, or refuse whatever would stop the results from being written."""
    check_number("--fdr", options.fdr, 0, 1, above=True)
    others = given_options(options, "covariates", "positions", "cell_types").values()
    inputs = [*options.files, *map(str, others)]
    return ResultFolder(options.out, names, overwrite=options.overwrite, inputs=inputs)


def recording_name(files: Sequence[Path]) -> str:
    """Name the files that were read as one recording, for the title of a report."""
    names = [path.absolute().name for path in files]
    if len(set(names)) < len(names):
        names = list(distinct_names(list(files)).values())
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
    print(f"Wrote {', '.join(names)} in {results.path}.")
