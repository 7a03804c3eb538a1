"""The options that the fitting commands share, and the folder that they write."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path

from kiest.cli.reading import add_file_argument
from kiest.runtime.arguments import check_number


def add_result_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_file_argument(parser)
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--overwrite", action="store_true", help="replace earlier results")
    add(
        "--fdr",
        type=float,
        default=0.05,
        help="the false discovery rate of edges.csv (default: 0.05)",
    )
    add(
        "--n-jobs",
        type=int,
        default=-1,
        metavar="N",
        help="the number of workers (default: all cores)",
    )
    add("--quiet", action="store_true", help="hide the progress bars")


def check_result_options(options: Namespace, names: Sequence[str]) -> None:
    """Find what would stop the results from being written, before any work is done."""
    check_number("--fdr", options.fdr, 0, 1, above=True)
    if options.out.exists() and not options.out.is_dir():
        raise ValueError(f"--out must be a folder, but {options.out} is a file.")
    earlier = [name for name in names if (options.out / name).exists()]
    if earlier and not options.overwrite:
        raise ValueError(
            f"{options.out} already holds {earlier[0]}: pass --overwrite, or another --out."
        )
    for path in options.files:
        if path.resolve() in [(options.out / name).resolve() for name in names]:
            raise ValueError(f"The results would overwrite {path}: pass another --out.")


def say_written(folder: Path, names: Sequence[str]) -> None:
    print(f"Wrote {', '.join(name for name in names if (folder / name).exists())} in {folder}.")
