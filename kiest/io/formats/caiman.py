"""The HDF5 file in which CaImAn saves its estimates from calcium imaging."""

import numpy as np

from kiest.io.arrays.variables import Variables, is_numeric
from kiest.io.axes import Raster
from kiest.io.formats.base import Format
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.validation.roles import Role

_DECONVOLVED = "estimates/S"
# Each of these has a row for each component, and a column for each frame.
_TRACES = _DECONVOLVED, "estimates/C", "estimates/F_dff"
_ACCEPTED = "estimates/idx_components"
# CaImAn's GUI saves these, and they overrule its own tests.
_ACCEPTED_BY_HAND = "estimates/accepted_list"
_REJECTED_BY_HAND = "estimates/rejected_list"


def read_caiman(source: Source, variables: Variables) -> "Raster | None":
    """Return the deconvolved activity of the accepted components, which needs a threshold."""
    name = (source.options.get("variable") or _DECONVOLVED).strip("/")
    if "estimates/C" not in variables or name not in _TRACES:
        return None
    source.option("variable")  # Only now is it known that the option has had its effect.
    # CaImAn writes the text "NoneType" for whatever it has not computed.
    if not is_numeric(variables.get(name), 2):
        others = [{"variable": other} for other in _TRACES if is_numeric(variables.get(other), 2)]
        problem = f"CaImAn has not computed {name}. Set variable= to other traces."
        raise source.unclear(problem, "read_spins", others)
    traces = variables[name]
    source.assign(name, Role.UNITS)
    components = np.arange(len(traces))
    if is_numeric(variables.get(_ACCEPTED), 1):
        components = components[np.isin(components, variables[_ACCEPTED])]
        source.assign(_ACCEPTED, Role.DETAILS)
    if is_numeric(variables.get(_REJECTED_BY_HAND), 1):
        by_hand = variables.get(_ACCEPTED_BY_HAND, "")
        components = np.union1d(components, by_hand if is_numeric(by_hand, 1) else []).astype(int)
        components = np.setdiff1d(
            components[components < len(traces)], variables[_REJECTED_BY_HAND]
        )
    if not traces.any():
        problem = (
            f"{name} is all zero, as when deconvolution is off. Set variable= to other traces."
        )
        raise source.unclear(problem, "read_spins", [{"variable": "estimates/C"}])
    if not len(components):
        raise source.error(f"{_ACCEPTED} accepts no component.")
    sentence = f"{len(components)} of the {len(traces)} components in {name} are accepted."
    (source.guesses if len(components) < len(traces) else source.facts).append(sentence)
    return require("pandas", "io").DataFrame(traces[components].T, columns=components)


def _refuse_as_spikes(source: Source, variables: Variables) -> Record | None:
    if "estimates/C" in variables and not source.is_set("variable"):
        raise source.raster_error("it holds CaImAn's traces")
    return None


FORMAT = Format("CaImAn", raster_in_variables=read_caiman, spikes_in_variables=_refuse_as_spikes)
