"""The containers that spins arrive in. Each has an adapter, and nothing else looks inside one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from kiest.data.rasters.containers.arrays import SHAPES, Dense, Sparse
from kiest.data.rasters.containers.base import RasterAdapter
from kiest.data.rasters.containers.frames import Pandas, Polars
from kiest.data.rasters.containers.labelled import ElephantBins, NeoSignal, Pynapple, Xarray
from kiest.data.rasters.covariates import column_indices, insert_covariate_names
from kiest.data.spikes.containers import holds_spike_times
from kiest.data.unit_labels import indices_of
from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array

Layout = Literal["recording", "stacked", "list"]

_ADAPTERS: tuple[type[RasterAdapter], ...] = (
    Sparse,
    Pandas,
    Polars,
    Xarray,
    Pynapple,
    NeoSignal,
    ElephantBins,
    Dense,
)
# Containers that NumPy would take, and misread.
_REFUSED = {
    ("pynapple", "TsdTensor"): "Reshape it into a TsdFrame, with a column for each unit.",
    ("polars", "LazyFrame"): "Call collect() first.",
    ("pyarrow", "Table"): "Call to_pandas() first.",
    ("xarray", "Dataset"): "Pass one of its variables.",
}


def adapt(held: Any) -> RasterAdapter:
    """Return the adapter for one container."""
    if type(held) is np.ndarray:
        return Dense(held)
    if holds_spike_times(held):
        raise ValueError(
            "These are spike times, and not spins: bin them with kiest.preprocessing.bin_spikes."
        )
    for (module, kind), hint in _REFUSED.items():
        if is_instance(held, module, kind):
            raise ValueError(f"A {kind} of {module} is not read as it is. {hint}")
    return next(adapter for adapter in _ADAPTERS if adapter.takes(held))(held)


@dataclass(frozen=True)
class RasterInput:
    """The 2-D recordings in what a user passed, all with the same units, and how they were held."""

    parts: Sequence[RasterAdapter]
    layout: Layout
    names: Array | None
    inputs: "RasterInput | None" = None  # The covariates, if any were set apart,
    indices: Array | None = None  # and where they stood among the units.

    @classmethod
    def of(cls, spins: Any, name: str = "spins") -> "RasterInput":
        """Open ``spins`` without copying it. Trials with labelled units are aligned by label."""
        layout: Layout
        parts: Sequence[RasterAdapter]
        if _is_list_of_trials(spins):
            parts, layout = [adapt(trial) for trial in spins], "list"
        elif len((whole := adapt(spins)).shape) == 3 and whole.shape[0]:
            parts, layout = whole.trials(), "stacked"
        else:
            parts, layout = [whole], "recording"
        for number, part in enumerate(parts):
            if len(part.shape) != 2:
                raise ValueError(
                    f"{name} must be {SHAPES}; got shape {part.shape}. Reshape your data with "
                    "reshape(-1, 1) if it is one unit, and bin spike times with bin_spikes."
                )
            if part.shape[1] != parts[0].shape[1]:
                raise ValueError(
                    f"Trial {number} of {name} has {part.shape[1]} spins, but trial 0 has "
                    f"{parts[0].shape[1]}. Each trial must be (n_steps, n_spins)."
                )
        names = next((part.names for part in parts if part.names is not None), None)
        return cls(parts, layout, names).aligned(names, name)

    @property
    def n_units(self) -> int:
        return self.parts[0].shape[1]

    @property
    def features(self) -> tuple[Array | None, int]:
        """The names and the number of the units and covariates together."""
        if self.inputs is None or self.indices is None:
            return self.names, self.n_units
        names = (
            None
            if self.names is None
            else insert_covariate_names(self.names, self.inputs.names, self.indices)
        )
        return names, self.n_units + len(self.indices)

    def split_columns(self, covariates: Any) -> "RasterInput":
        """Set apart the columns that are chosen by name, position, mask or function."""
        if covariates is None or self.inputs is not None:
            return self
        first = next((part for part in self.parts if part.columns is not None), self.parts[0])
        labels, chosen = (
            first.columns,
            covariates(first.held) if callable(covariates) else covariates,
        )
        indices = column_indices(chosen, labels, len(labels or range(self.n_units)))
        if not len(indices):
            raise ValueError(f"covariates chooses no column: {chosen!r}. For none, pass None.")
        wanted = indices if labels is None else [str(labels[k]) for k in indices]
        pieces = [
            part.split_columns(
                indices
                if (its := part.columns) in (None, labels)
                else column_indices(wanted, its, 0)
            )
            for part in self.parts
        ]
        units, inputs, among_units = pieces[self.parts.index(first)]
        if not units.shape[1]:
            raise ValueError("covariates chooses every column, which leaves no unit.")
        rest = RasterInput([piece[1] for piece in pieces], self.layout, inputs.names)
        return RasterInput(
            [piece[0] for piece in pieces], self.layout, units.names, rest, among_units
        )

    def aligned(self, names: Array | None, name: str) -> "RasterInput":
        """Return the units of these names, in their order, wherever units are labelled."""
        if names is None or self.names is None:
            return self
        parts = []
        for number, part in enumerate(self.parts):
            where = name if self.layout == "recording" else f"Trial {number} of {name}"
            indices = indices_of(names, part.names, where)
            parts.append(part if indices is None else adapt(part.of_units(indices)))
        return RasterInput(parts, self.layout, names)

    def map(self, function: Callable[[RasterAdapter], Any]) -> Any:
        """Apply ``function`` to each recording, and hold the results as the input was held."""
        results = [function(part) for part in self.parts]
        if self.layout == "stacked":
            return self.parts[0].stack(results)
        return results if self.layout == "list" else results[0]


def _is_list_of_trials(spins: Any) -> bool:
    holds_objects = isinstance(spins, np.ndarray) and spins.dtype == object and spins.ndim == 1
    if not (isinstance(spins, list | tuple) or holds_objects) or not len(spins):
        return False
    return len(adapt(spins[0]).shape) == 2
