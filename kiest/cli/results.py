"""The options that the commands that fit share, and the folder that they write."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path

from kiest.io.multiple_files import distinct_names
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


def check_result_options(options: Namespace, file_names: Sequence[str]) -> None:
    """Raise any error that would stop the results from being written, before the fit starts."""
    check_number("--fdr", options.fdr, 0, 1, above=True)
    folder = options.out
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, but {folder} is a file.")
    existing = _existing_files(folder, file_names)
    if existing and not options.overwrite:
        raise ValueError(
            f"{folder} already holds {existing[0]}: pass --overwrite, or another --out."
        )
    result_paths = [(folder / name).resolve() for name in file_names]
    for input_path in options.files:
        if input_path.resolve() in result_paths:
            raise ValueError(f"The results would overwrite {input_path}: pass another --out.")


def recording_name(files: Sequence[Path]) -> str:
    """Name the files that were read as one recording, for the title of a report."""
    names = [path.absolute().name for path in files]
    if len(set(names)) < len(names):
        names = list(distinct_names(list(files)).values())
    first, *others = names
    if len(others) > 1:
        return f"{first} and {len(others)} more"
    return " and ".join([first, *others])


def print_files_written(folder: Path, file_names: Sequence[str]) -> None:
    print(f"Wrote {', '.join(_existing_files(folder, file_names))} in {folder}.")


def _existing_files(folder: Path, file_names: Sequence[str]) -> list[str]:
    return [name for name in file_names if (folder / name).exists()]
