"""The curves of the synapses of ``SynapticIsing``."""

import numpy as np

from kiest.data.spike_bins import SpikeBins
from kiest.estimators.synaptic import SynapticIsing
from kiest.inspection.modulation.levels import Levels, interval_classes
from kiest.runtime.types import Array
from kiest.runtime.workers import map_threads
from kiest.solvers.modulation.curves import Curve, Evidence, curve_of
from kiest.solvers.modulation.intervals import IntervalEvidence
from kiest.solvers.modulation.transmissions import Synapse, TransmissionEvidence
from kiest.solvers.synapses.network import fit_backgrounds

# Where the fit sees no synapse, a faint one of the usual width, in seconds, is measured.
_USUAL_WIDTH = 0.001
_FAINT_GAIN = 0.01


def fitted_synapses(
    fitted: SynapticIsing, spikes: SpikeBins, sources: Array, targets: Array
) -> list[Synapse]:
    """Return some pairs with their static fits, for the time in which each target was present."""
    if not len(sources):
        return []
    _, backgrounds, fits = fit_backgrounds(
        fitted.synapses_, spikes, fitted.max_delay_, sources, targets, fitted.n_jobs
    )
    synapses = []
    for source, target, background, fit in zip(sources, targets, backgrounds, fits, strict=True):
        synapse = Synapse(
            spikes.trains[source], spikes.trains[target], background, fit, spikes.width
        )
        if not synapse.effect.any():
            width = max(_USUAL_WIDTH, spikes.width)
            offsets = synapse.lags * spikes.width - fitted.delay_[target, source] - width / 2
            bump = np.exp(-((offsets / width) ** 2) / 2) * (synapse.lags > 0)
            synapse = synapse._replace(fitted=fit * (1 + _FAINT_GAIN * bump))
        synapses.append(synapse.while_present(spikes.lengths.sum()))
    return synapses


def synapse_curves(
    synapses: list[Synapse],
    spikes: SpikeBins,
    levels: Levels,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> list[Curve]:
    """Return the curve of each synapse's transmission."""
    seed = int(rng.integers(2**63))  # All get the same, so that no curve depends on the others.

    def measure(synapse: Synapse) -> Curve:
        evidence: Evidence
        if levels.kind == "interval":
            _, classes = interval_classes(synapse.source, spikes.spans[:, 0], levels, spikes.width)
            evidence = IntervalEvidence.of(
                synapse, classes, levels.shape[1], np.random.default_rng(seed)
            )
        else:
            evidence = TransmissionEvidence.of(
                synapse,
                levels.cells_at(synapse.source),
                levels.shape,
                are_slow=levels.kind == "time",
            )
        return curve_of(evidence, levels.kind)

    return map_threads(measure, synapses, n_jobs)
