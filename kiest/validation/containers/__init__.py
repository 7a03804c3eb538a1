"""The containers that spins arrive in. Each has an adapter, and nothing else looks inside one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kiest.data.covariates import insert_covariate_names
from kiest.data.rows import Layout
from kiest.data.subjects import Stretches, SubjectChoice, stated_labels
from kiest.data.unit_labels import indices_of
from kiest.runtime.arguments import refuse_path
from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array
from kiest.validation.containers.arrays import SHAPES, Dense, Sparse
from kiest.validation.containers.base import RasterAdapter
from kiest.validation.containers.frames import Pandas, Polars
from kiest.validation.containers.labelled import ElephantBins, NeoSignal, Pynapple, Xarray
from kiest.validation.covariates import ColumnChoice, column_indices
from kiest.validation.spikes.containers import holds_spike_times

# The first adapter that accepts a container is used. Dense accepts anything, so it comes last.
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
# The containers that NumPy would convert but misread, each with a hint on what to pass instead.
_UNSUPPORTED = {
    ("pynapple", "TsdTensor"): "Reshape it into a TsdFrame, with a column for each unit.",
    ("polars", "LazyFrame"): "Call collect() first.",
    ("pyarrow", "Table"): "Call to_pandas() first.",
    ("xarray", "Dataset"): "Pass one of its variables.",
}


def adapt(held: object) -> RasterAdapter:
    """Return the adapter for one container."""
    if type(held) is np.ndarray:
        return Dense(held)
    if holds_spike_times(held):
        raise ValueError(
            "These are spike times, and not spins: bin them with kiest.preprocessing.bin_spikes."
        )
    for (module, class_name), hint in _UNSUPPORTED.items():
        if is_instance(held, module, class_name):
            raise ValueError(f"A {class_name} of {module} cannot be read directly. {hint}")
    adapter_class = next(adapter for adapter in _ADAPTERS if adapter.accepts(held))
    return adapter_class(held)


@dataclass(frozen=True)
class RasterInput:
    """The 2-D recordings in what a user passed, all with the same units.

    Attributes
    ----------
    parts
        An adapter for each recording.
    layout
        How the user held the recordings.
    names
        The units' names, if any recording labels them.
    inputs
        The covariates of the same recordings, if any were chosen.
    indices
        The index of each of those covariates, among the units and covariates together.
    of_trial
        If the recordings are ``Stretches``, the number of the trial that each was cut from.
    """

    parts: Sequence[RasterAdapter]
    layout: Layout
    names: Array | None
    inputs: "RasterInput | None" = None
    indices: Array | None = None
    of_trial: Array | None = None

    @classmethod
    def of(
        cls,
        spins: object,
        name: str = "spins",
        *,
        subjects: SubjectChoice = None,
        covariates: ColumnChoice | None = None,
        keeps_words: bool = False,
    ) -> "RasterInput":
        """Wrap ``spins`` without reading it. ``name`` is the argument's name in error messages.

        Trials with labelled units are aligned by label with the first such trial.
        """
        refuse_path(spins, "read_spikes or read_spins")
        parts, layout = _find_recordings(spins)
        if stated := stated_labels(subjects):
            parts = [part.with_subjects(stated) for part in parts]
        if keeps_words:
            parts = [part.with_words() for part in parts]
        if covariates is not None:
            return cls._with_covariates(parts, layout, covariates, _trials_cut_from(spins, parts))
        _check_shapes(parts, name)
        names = next((part.names for part in parts if part.names is not None), None)
        return cls(parts, layout, names, of_trial=_trials_cut_from(spins, parts)).aligned(
            names, name
        )

    @property
    def n_units(self) -> int:
        return self.parts[0].shape[1]

    @property
    def labels(self) -> tuple[Array, ...]:
        """The labels of one recording's rows, or else the names of the recordings, if any."""
        if self.layout == "recording":
            labels = self.parts[0].row_labels()
            return tuple(
                each.values.astype(str) if each.is_text else each.values for each in labels
            )
        names = [part.recording_name for part in self.parts]
        return () if any(name is None for name in names) else (np.array(names),)

    @property
    def features(self) -> tuple[Array | None, int]:
        """The names and the number of the units and covariates together."""
        if self.inputs is None or self.indices is None:
            return self.names, self.n_units
        n_features = self.n_units + len(self.indices)
        if self.names is None:
            return None, n_features
        return insert_covariate_names(self.names, self.inputs.names, self.indices), n_features

    @classmethod
    def _with_covariates(
        cls,
        parts: Sequence[RasterAdapter],
        layout: Layout,
        covariates: ColumnChoice,
        of_trial: Array | None,
    ) -> "RasterInput":
        """Set apart, as ``inputs``, the columns chosen by name, position, mask or function."""
        # The choice is resolved on the first recording with labelled columns, or else the first.
        first = next((k for k, part in enumerate(parts) if part.columns is not None), 0)
        labels = parts[first].columns
        if labels is None:
            _check_shapes(parts, "spins")
        chosen = covariates(parts[first].held) if callable(covariates) else covariates
        indices = column_indices(chosen, labels, len(labels) if labels else parts[0].shape[1])
        if not len(indices):
            raise ValueError(f"covariates chooses no column: {chosen!r}. For none, pass None.")

        splits = [part.split_columns(_matching_columns(part, labels, indices)) for part in parts]
        units = [split.units for split in splits]
        _check_shapes(units, "spins")
        if not units[first].shape[1]:
            raise ValueError("covariates chooses every column, which leaves no unit.")
        names = units[first].names
        inputs = cls([split.covariates for split in splits], layout, splits[first].covariates.names)
        inputs = inputs.aligned(inputs.names, "spins")
        whole = cls(units, layout, names, inputs, splits[first].indices, of_trial)
        return whole.aligned(names, "spins")

    def aligned(self, names: Array | None, name: str) -> "RasterInput":
        """Return the units with these ``names``, in that order, from each labelled recording."""
        if names is None or self.names is None:
            return self
        parts = []
        for number, part in enumerate(self.parts):
            description = name if self.layout == "recording" else f"Trial {number} of {name}"
            indices = indices_of(names, part.names, description)
            parts.append(part if indices is None else part.in_order(indices))
        return replace(self, parts=parts, names=names)

    def map(self, function: Callable[[RasterAdapter], object]) -> Any:
        """Apply ``function`` to each recording, and return the results in the input's layout."""
        results = [function(part) for part in self.parts]
        if self.layout == "stacked":
            return self.parts[0].stack(results)
        if self.of_trial is not None:
            return Stretches(results, self.of_trial)
        return results if self.layout == "list" else results[0]


def _trials_cut_from(spins: object, parts: Sequence[RasterAdapter]) -> Array | None:
    of_trial = spins.of_trial if isinstance(spins, Stretches) else None
    return of_trial if of_trial is not None and len(of_trial) == len(parts) else None


def _find_recordings(spins: Any) -> tuple[Sequence[RasterAdapter], Layout]:
    """Return an adapter for each recording in the user's argument, and how they were held."""
    is_object_vector = isinstance(spins, np.ndarray) and spins.dtype == object and spins.ndim == 1
    is_sequence = isinstance(spins, list | tuple) or is_object_vector
    if is_sequence and len(spins) and adapt(spins[0]).ndim == 2:
        return [adapt(trial) for trial in spins], "list"
    whole = adapt(spins)
    if whole.ndim == 3 and whole.shape[0]:
        return whole.trials(), "stacked"
    return [whole], "recording"


def _check_shapes(parts: Sequence[RasterAdapter], name: str) -> None:
    """Require 2-D recordings that all have the same number of units."""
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


def _matching_columns(
    part: RasterAdapter, labels: Sequence[object] | None, indices: Array
) -> Array:
    """Return where ``part`` has the columns that another recording has at ``labels[indices]``."""
    part_labels = part.columns
    if labels is None or part_labels is None or part_labels == labels:
        return indices
    names = [str(labels[index]) for index in indices]
    return column_indices(names, part_labels, len(part_labels))
