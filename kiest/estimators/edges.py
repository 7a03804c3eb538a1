"""The result of testing a model's edges, and the table that z scores make."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from kiest.runtime.types import Array


@dataclass(frozen=True)
class Edges:
    """One entry for each edge that was tested, from the most credible down.

    Attributes
    ----------
    source, target
        The indices of the edge's units.
    columns
        Its statistics by name, in the order to show them. "q_value" is among them.
    names
        The units' labels, if they have any.
    directed
        Whether an edge has a direction. Those of an equilibrium model have none.
    eligible
        Whether it may be called significant at all.
    refutation
        How the data refute the model that the test rests on, if they do.
    """

    source: Array
    target: Array
    columns: dict[str, Array]
    names: Array | None
    directed: bool = True
    eligible: Array | bool = True
    refutation: str | None = None

    @classmethod
    def from_scores(
        cls,
        coef: Array,
        std_error: Array,
        z: Array,
        listed: Array,
        names: Array | None,
        self_couplings: bool,
        directed: bool = True,
    ) -> "Edges":
        """List the couplings that are ``listed``, with the q-values of Benjamini and Hochberg.

        The matrices have shape (n_spins, n_lags · n_spins), with the lags side by side.
        """
        targets, inputs = ranked_entries(np.abs(z), listed, self_couplings)
        p_value = 2 * stats.norm.sf(np.abs(z[targets, inputs]))
        columns = lag_column(inputs, z.shape) | {
            "coef": coef[targets, inputs],
            "std_error": std_error[targets, inputs],
            "z": z[targets, inputs],
            "p_value": p_value,
            "q_value": stats.false_discovery_control(p_value) if len(p_value) else p_value,
        }
        return cls(inputs % len(z), targets, columns, names, directed)

    def with_peaks(self, peak: Array) -> "Edges":
        """Add the column "peak_lag", from a matrix with each pair's lag counted from 0."""
        peak_lag = peak[self.target, self.source] + 1
        return replace(self, columns={"peak_lag": peak_lag} | self.columns)


def ranked_entries(rank: Array, listed: Array, self_couplings: bool) -> tuple[Array, Array]:
    """Return the rows and columns of the ``listed`` couplings, from the highest ``rank`` down."""
    targets, inputs = np.nonzero(listed)
    if not self_couplings:
        joins_two_units = targets != inputs % len(rank)
        targets = targets[joins_two_units]
        inputs = inputs[joins_two_units]
    order = np.argsort(-rank[targets, inputs], kind="stable")
    return targets[order], inputs[order]


def lag_column(inputs: Array, shape: tuple[int, ...]) -> dict[str, Array]:
    """Return the column "lag", counted from 1, if a matrix of this shape has more than one."""
    n_spins, n_inputs = shape
    return {"lag": inputs // n_spins + 1} if n_inputs > n_spins else {}
