"""The options that set up ``SynapticIsing``, for ``kiest synapses`` and ``kiest compare``."""

from argparse import ArgumentParser, Namespace

from kiest import SynapticIsing
from kiest.cli.options import given_options, shows_progress
from kiest.io import read_cell_types, read_positions
from kiest.preprocessing import SpikeTrains

SYNAPSE_OPTIONS = "max_delay", "min_delay", "positions", "cell_types"
_NO_POSITIONS = "none"


def add_synapse_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--max-delay",
        type=float,
        metavar="SECONDS",
        help="the longest delay of a synapse (default: 0.025)",
    )
    parser.add_argument(
        "--min-delay",
        type=float,
        metavar="SECONDS",
        help="the shortest delay of a synapse (default: 0.0006)",
    )
    parser.add_argument(
        "--positions",
        metavar="FILE",
        help="a CSV of each unit's label and 1 to 3 coordinates in micrometres, or none (default: "
        "the positions that the recording has)",
    )
    parser.add_argument(
        "--cell-types",
        metavar="FILE",
        help="a CSV of each unit's label and its type: excitatory, inhibitory or unknown",
    )


def build_synaptic_estimator(options: Namespace, trains: SpikeTrains) -> SynapticIsing:
    """Return the estimator that the options describe, for the units of ``trains``."""
    estimator = SynapticIsing(n_jobs=options.n_jobs, verbose=shows_progress(options))
    estimator.set_params(**given_options(options, "max_delay", "min_delay"))
    of_all = f"of {len(trains):,} units"
    if options.positions is None and trains.positions:
        positions = {unit: position.tolist() for unit, position in trains.positions.items()}
        print(
            f"Using the recording's own positions for {len(positions):,} {of_all}; --positions "
            "none turns them off."
        )
        estimator.set_params(positions=positions)
    elif options.positions is not None and options.positions.lower() != _NO_POSITIONS:
        positions = read_positions(options.positions, trains)
        print(f"Using the positions in {options.positions} for {len(positions):,} {of_all}.")
        estimator.set_params(positions=positions)
    elif trains.positions:
        print("The recording's own positions are not used.")
        trains.positions = {}  # Nor should the table give distances from them.
    elif options.positions is not None:
        raise ValueError("--positions none has no effect: the recording has none. Leave it out.")
    if options.cell_types is not None:
        cell_types = read_cell_types(options.cell_types, trains)
        print(f"Using the cell types in {options.cell_types} for {len(cell_types):,} {of_all}.")
        estimator.set_params(cell_types=cell_types)
    return estimator
