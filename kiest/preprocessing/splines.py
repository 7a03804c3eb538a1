"""Expanding covariates in splines, so that they can act along a curve."""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.preprocessing import SplineTransformer
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from kiest.data.covariates import spline_name
from kiest.preprocessing.feature_names import check_features, refuse_trials_as_a_table
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.extras import is_instance
from kiest.runtime.state import Stateful
from kiest.runtime.types import Array
from kiest.validation.containers import RasterAdapter, RasterInput
from kiest.validation.containers.notes import notes_of, with_notes
from kiest.validation.covariates import ColumnChoice, real_values

_DEGREE = 3
_OUTLIERS = 0.005  # This share at either end gets no knots, which a few stray values would take.


class SplineExpander(OneToOneFeatureMixin, TransformerMixin, Stateful, BaseEstimator):
    """Replace some covariates by cubic splines, and keep the units, their names and the trials.

    The splines of "speed" become the last columns, as "speed_sp_0" and so on. In later steps,
    "speed" stands for them all. In an array, choose them by counting from the end.

    Parameters
    ----------
    covariates : names, positions, a mask, a slice or a function of ``spins``
        The columns to expand, in arrays or DataFrames of pandas. By default, the last one.
    n_splines : int
        The number of columns that each becomes, 3 or more. More follow a sharper curve.
    period : float, optional
        For angles, such as 360. Their curves then close on themselves.

    Attributes
    ----------
    columns_ : array of shape (n_covariates,)
        Their indices among the columns.
    range_ : array of shape (2, n_covariates)
        Where the middle 99 % of each one's values lie. The curves are flat beyond that.

    Examples
    --------
    >>> import pandas as pd
    >>> data = pd.DataFrame({"speed": [0.0, 0.4, 2.0], "cell": [1, 0, 1]})
    >>> list(SplineExpander("speed", n_splines=3).fit_transform(data))
    ['cell', 'speed_sp_0', 'speed_sp_1', 'speed_sp_2']
    """

    _state: ClassVar[tuple[str, ...]] = ("columns_", "range_")

    __metadata_request__fit: ClassVar = {"spins": UNUSED}

    def __init__(
        self, covariates: ColumnChoice = -1, *, n_splines: int = 8, period: float | None = None
    ) -> None:
        self.covariates = covariates
        self.n_splines = n_splines
        self.period = period

    def fit(self, spins: Any, y: object = None) -> Self:
        """Find the range of each covariate. ``y`` is ignored."""
        check_count("n_splines", self.n_splines, _DEGREE)
        recordings = RasterInput.of(spins, covariates=self.covariates)
        values = np.vstack(_covariates_of(recordings))
        assert recordings.indices is not None
        extremes = np.quantile(values, [_OUTLIERS, 1 - _OUTLIERS], axis=0)
        is_rare = extremes[0] == extremes[1]
        extremes[:, is_rare] = np.quantile(values[:, is_rare], [0, 1], axis=0)
        if self.period is not None:
            check_number("period", self.period, above=True)
            extremes[:] = [[0], [self.period]]
        elif (extremes[0] == extremes[1]).any():
            raise ValueError("A covariate that is constant has no curve. Leave it out.")
        with self._whole_or_nothing():
            self.columns_ = recordings.indices
            self.range_ = extremes
            check_features(self, *recordings.features, reset=True)
        return self

    def transform(self, spins: Any) -> Any:
        """Return the other columns and then the splines, in the container of ``spins``."""
        check_is_fitted(self)
        recordings = RasterInput.of(spins, covariates=self.covariates)
        check_features(self, *recordings.features, reset=False)
        assert recordings.inputs is not None
        # The splines sum to 1, as the intercept does, so one of them is left out.
        is_periodic = self.period is not None
        n_knots = self.n_splines + 2 - (0 if is_periodic else _DEGREE)
        basis = SplineTransformer(
            knots=np.linspace(self.range_[0], self.range_[1], n_knots),
            extrapolation="periodic" if is_periodic else "constant",
            include_bias=False,
        ).fit(self.range_)
        splines = map(basis.transform, _covariates_of(recordings))
        names = recordings.inputs.names

        def expand(part: RasterAdapter) -> object:
            if isinstance(part.held, np.ndarray):
                return np.hstack([part.read(slice(None)), next(splines)])
            if names is None or not is_instance(part.held, "pandas", "DataFrame"):
                raise ValueError("SplineExpander takes arrays, or DataFrames of pandas.")
            columns = dict(zip(self._spline_names(names), next(splines).T, strict=True))
            return part.held.drop(columns=names).assign(**columns)

        expanded = recordings.map(expand)
        refuse_trials_as_a_table(self, expanded)
        return with_notes(expanded, **notes_of(spins))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the other columns, and then those of the splines."""
        names = super().get_feature_names_out(input_features)
        splines = self._spline_names(names[self.columns_])
        return np.array([*np.delete(names, self.columns_), *splines], object)

    def _spline_names(self, covariates: Array) -> list[str]:
        return [spline_name(name, k) for name in covariates for k in range(self.n_splines)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags


def _covariates_of(recordings: RasterInput) -> list[Array]:
    """Return the values of the covariates in each recording."""
    if recordings.inputs is None:
        raise ValueError("SplineExpander needs covariates, the columns to expand.")
    names = () if recordings.inputs.names is None else recordings.inputs.names
    values = [real_values(part.read(slice(None)), names) for part in recordings.inputs.parts]
    if not all(np.isfinite(each).all() for each in values):
        raise ValueError("A covariate holds NaN or inf. Drop those rows, or fill them.")
    return values
