"""What is asked of a test of edges, and the rows that it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kiest.models.refutation import NOT_CHECKED, ModelCheck
from kiest.runtime.arguments import check_choice
from kiest.runtime.types import Array
from kiest.solvers.p_values import chi_square_to_z

ALTERNATIVES = ("two-sided", "greater", "less")
NULLS = ("auto", "theoretical", "empirical")


@dataclass(frozen=True)
class EdgeQuery:
    """The options of ``edge_table`` that say what is tested, and how."""

    self_couplings: bool = False
    pool_lags: bool = False
    same_step: bool = False
    covariates: bool | Mapping[str, ArrayLike] = False
    null: str = "auto"
    alternative: str = "two-sided"

    def __post_init__(self) -> None:
        check_choice("null", self.null, NULLS)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        check_choice("same_step", self.same_step, (True, False))
        is_named = isinstance(self.covariates, Mapping) and self.covariates
        if not (is_named or isinstance(self.covariates, bool | np.bool_)):
            raise ValueError(
                "covariates must be one of True, False, or a mapping from names to lists of "
                f"covariates; got {self.covariates!r}."
            )

    def refuse(self, estimator: object, **reasons: str) -> None:
        """Raise an error if one of the named options was set, and give the reason."""
        for option in fields(self):
            value = getattr(self, option.name)
            if option.name in reasons and value not in (option.default, "theoretical"):
                raise ValueError(
                    f"{type(estimator).__name__} cannot be tested with {option.name}={value!r}, "
                    f"because {reasons[option.name]}."
                )


class Scores(NamedTuple):
    """Estimates, their standard errors and their z scores, with a row for each target."""

    coef: Array
    std_error: Array
    z: Array

    def symmetric(self) -> "Scores":
        """Average the two tests of each pair. The mean of two z has a variance of at most 1."""
        return Scores(*((matrix + matrix.T) / 2 for matrix in self))


class Bulk(NamedTuple):
    """The centre and the spread of the z of most pairs: 0 and 1 if those are unconnected."""

    centre: float
    spread: float


@dataclass(frozen=True)
class Edges:
    """One entry for each edge that was tested.

    Attributes
    ----------
    source, target
        The indices of the edge's units. The sources after the last unit are the covariates.
    columns
        Its statistics by name, in the order to show them. Once "q_value" is among them, the entries
        run from the most credible down.
    names
        The units' labels, if they have any.
    directed
        Whether an edge has a direction. Those of an equilibrium model have none.
    signed
        Whether z has the sign of an effect. If not, it only stands for the size of a p-value.
    eligible
        Whether it may be called significant at all.
    check
        Whether the data refute the model that the test rests on.
    covariates
        The names of the covariates that are among the sources, by their indices.
    bulk
        Where the z of most pairs lie, if z is signed.
    empirical_q_values
        The q-values that the empirical null gives, in no order, wherever there is a ``bulk``.
    allowed_for
        What the test allows for beyond the model.
    reason, are_predictive
        Why no valid test exists, if none does, and whether edges can still be called predictive.
    """

    source: Array
    target: Array
    columns: dict[str, Array]
    names: Array | None
    directed: bool = True
    signed: bool = True
    eligible: Array | bool = True
    check: ModelCheck = NOT_CHECKED
    covariates: dict[int, str] | None = None
    bulk: Bulk | None = None
    empirical_q_values: Array | None = None
    allowed_for: tuple[str, ...] = ()
    reason: str | None = None
    are_predictive: bool = True

    @classmethod
    def from_scores(
        cls,
        scores: Scores,
        listed: Array,
        names: Array | None,
        self_couplings: bool,
        directed: bool = True,
    ) -> "Edges":
        """List the couplings that are ``listed``.

        The matrices have shape (n_spins, n_lags · n_spins), with the lags side by side.
        """
        targets, inputs = listed_entries(listed, self_couplings)
        columns = lag_column(inputs, listed.shape)
        columns |= {name: matrix[targets, inputs] for name, matrix in scores._asdict().items()}
        return cls(inputs % len(listed), targets, columns, names, directed)

    def with_peaks(self, peak: Array) -> "Edges":
        """Add the column "peak_lag", from a matrix with each pair's lag counted from 0."""
        peak_lag = peak[self.target, self.source] + 1
        return replace(self, columns={"peak_lag": peak_lag} | self.columns)

    def with_same_step(self, same_step: Scores, query: EdgeQuery) -> "Edges":
        """Add the dependence within a step: as rows at lag 0, or to the test of each pair."""
        if query.pool_lags or "peak_lag" in self.columns:
            return self._pooled_with(same_step, query.alternative)
        with_lags = replace(self, columns={"lag": np.ones(len(self.source), int)} | self.columns)
        targets, sources = np.tril_indices(len(same_step.z), -1)
        at_pairs = Scores(*(matrix[targets, sources] for matrix in same_step))
        return with_lags._extended(sources, targets, at_pairs, lag=0)

    def with_covariates(self, scores: Scores, listed: Array, names: list[str]) -> "Edges":
        """Add a row for each ``listed`` effect of a covariate on a unit."""
        targets, covariates = np.nonzero(listed)
        n_units = len(listed)
        labels = dict(enumerate(names, n_units))
        at_pairs = Scores(*(matrix[listed] for matrix in scores))
        extended = self._extended(n_units + covariates, targets, at_pairs, lag=1)
        return replace(extended, covariates=labels)

    def in_order(self, order: Array) -> "Edges":
        """Return the same entries in another order."""
        columns = {name: values[order] for name, values in self.columns.items()}
        return replace(self, source=self.source[order], target=self.target[order], columns=columns)

    def _extended(self, sources: Array, targets: Array, scores: Scores, lag: int) -> "Edges":
        lags = np.full(len(sources), lag)
        more = {"lag": lags, "peak_lag": lags} | scores._asdict()
        return replace(
            self,
            source=np.r_[self.source, sources],
            target=np.r_[self.target, targets],
            columns={name: np.r_[values, more[name]] for name, values in self.columns.items()},
        )

    def _pooled_with(self, same_step: Scores, alternative: str) -> "Edges":
        """Join each pair's two tests, and show the estimate of the one with more evidence."""
        within = Scores(*(matrix[self.target, self.source] for matrix in same_step))
        later_z = self.columns["z"]
        peaks_within = np.abs(within.z) > np.abs(later_z)
        z = pooled_z(within.z, later_z, alternative)
        columns = {
            "peak_lag": np.where(peaks_within, 0, self.columns.get("peak_lag", 1)),
            "coef": np.where(peaks_within, within.coef, self.columns["coef"]),
            "std_error": np.where(peaks_within, within.std_error, self.columns["std_error"]),
            "z": np.where(self.source == self.target, later_z, z),
        }
        return replace(self, columns=columns)


def pooled_z(within: Array, later: Array, alternative: str) -> Array:
    """Join the tests within a step and after it, which are independent for an unconnected pair.

    A one-sided test adds the evidence of both, as (z₀ + z) / √2. A two-sided test must allow them
    opposite signs, and compares z₀² + z² with χ² for two degrees of freedom.
    """
    if alternative != "two-sided":
        return np.asarray((within + later) / np.sqrt(2))
    sign = np.sign(np.where(np.abs(within) > np.abs(later), within, later))
    return np.asarray(sign * chi_square_to_z(within**2 + later**2, 2))


def listed_entries(listed: Array, self_couplings: bool) -> tuple[Array, Array]:
    """Return the rows and columns of the ``listed`` couplings, whose lags lie side by side."""
    targets, inputs = np.nonzero(listed)
    if self_couplings:
        return targets, inputs
    joins_two_units = targets != inputs % len(listed)
    return targets[joins_two_units], inputs[joins_two_units]


def ranked_entries(rank: Array, listed: Array, self_couplings: bool) -> tuple[Array, Array]:
    """Return the rows and columns of the ``listed`` couplings, from the highest ``rank`` down."""
    targets, inputs = listed_entries(listed, self_couplings)
    order = np.argsort(-rank[targets, inputs], kind="stable")
    return targets[order], inputs[order]


def lag_column(inputs: Array, shape: tuple[int, ...]) -> dict[str, Array]:
    """Return the column "lag", counted from 1, if a matrix of this shape has more than one."""
    n_spins, n_inputs = shape
    return {"lag": inputs // n_spins + 1} if n_inputs > n_spins else {}
