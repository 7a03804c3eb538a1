"""What an estimator needs of its reader, and of the data that the reader returns."""

from typing import TYPE_CHECKING, Protocol, Self, TypeVar

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from kiest.data.covariates import Covariates
from kiest.data.trials import Trials
from kiest.runtime.types import Array
from kiest.validation.coding import Levels

if TYPE_CHECKING:
    from kiest.estimators.readers.rasters import RasterReader


class ValidatedData(Protocol):
    """What every kind of validated data tells. The kinds are ``Trials``, ``SpikeBins``
    and ``StateSeries``.
    """

    @property
    def features(self) -> tuple[Array | None, int]:
        """The names of all the columns, if they have any, and their number."""

    @property
    def covariates(self) -> Covariates | None:
        """The columns that are not units."""

    @property
    def levels(self) -> Levels | None:
        """The values that stood for a silent and an active entry, if the input showed them."""

    @property
    def weights(self) -> object:
        """The sample weights, or None if all of them are 1."""

    def weighted(self, sample_weight: ArrayLike | None) -> Self:
        """Return the same data with sample weights."""

    def mean(self) -> Array:
        """Return each unit's mean on the ±1 scale, or its share of the steps in each state."""

    def digest(self) -> int:
        """Return a checksum, by which to tell whether other data are the same as these."""

    def shaped_like_input(self, rows: Array) -> Array | list[Array]:
        """Arrange one result for each time step in the way that the input was arranged."""


Data = TypeVar("Data", bound=ValidatedData)


class Reader(Protocol[Data]):
    """Turns a user's containers into validated data, for a fit or for a fitted model."""

    @property
    def rasters(self) -> "RasterReader":
        """The reader of any input that is a binary raster. It raises an error if there is none."""

    def for_fit(self, spins: object, update_times: object, sample_weight: ArrayLike | None) -> Data:
        """Return training data. Refuse those with nothing to fit, and warn of likely mistakes."""

    def for_model(self, estimator: BaseEstimator, spins: object, update_times: object) -> Data:
        """Return data for a fitted estimator. They must have the columns of its fit."""

    def check_for_refit(self, data: Data) -> None:
        """Check data from ``for_model`` as training data, before a copy is fitted to them."""

    def from_trials(self, trials: Trials) -> Data:
        """Convert a raster that a meta-estimator has already validated."""
