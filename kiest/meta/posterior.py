"""Sampling the couplings along with the gaps, and summing up the chain."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from kiest.data.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.edges import Edges, Scores
from kiest.models.terms import Terms
from kiest.runtime.state import Value
from kiest.runtime.types import Array
from kiest.solvers.p_values import pooled_log_tail
from kiest.solvers.regression.inference.laplace import Laplace

# The effective sizes at which a chain has mixed, for the median coupling and for the slowest 1 %.
# The error of the chain's mean is then a tenth of the posterior's spread, and at worst a sixth.
MEDIAN_EFFECTIVE_SIZE = 100
SLOWEST_EFFECTIVE_SIZE = 40

# The chain's own error comes from the means of batches. There are from this many to twice as many.
_FEWEST_BATCHES = 16
# Each draw lands on the far side of the fit from the last one, at this share of its distance. At 1
# no new noise would come in.
_OVERRELAXATION = 0.8
_ROUNDS_PER_HESSIAN = 10  # A Hessian that is costly is reused, since it changes little.


@dataclass(frozen=True, eq=False)
class Posterior(Value):
    """The posterior of the couplings. Both arrays have shape (n_lags, n_spins, n_spins).

    Attributes
    ----------
    std
        The standard deviations.
    effective_size
        How many independent draws would give each mean as accurately as the chain did.
    """

    std: Array
    effective_size: Array

    def summary(self) -> tuple[float, float]:
        """Return the effective size of the median coupling, and of the slowest in a hundred."""
        sizes = self.effective_size[self.std > 0]
        if not len(sizes):
            return np.inf, np.inf
        median, slowest = np.quantile(sizes, [0.5, 0.01], method="lower")
        return float(median), float(slowest)

    def has_mixed(self) -> bool:
        median, slowest = self.summary()
        return median >= MEDIAN_EFFECTIVE_SIZE and slowest >= SLOWEST_EFFECTIVE_SIZE

    def across_subjects(self, completed: Edges, model_variances: Array) -> "Posterior":
        """Widen the posterior by how much the couplings vary between subjects.

        On ``completed`` data, that is the excess of each squared error over the model's variance.
        But the gaps were filled under couplings that all subjects share. If a share f of the
        information was observed, only f² of the true excess shows.
        """
        squared_errors = np.zeros(self.std.shape)
        lags = completed.columns.get("lag", completed.columns.get("peak_lag", 1)) - 1
        errors = np.nan_to_num(completed.columns["std_error"], posinf=0)
        squared_errors[lags, completed.target, completed.source] = errors**2
        excess = np.maximum(squared_errors - model_variances, 0)
        inverse_share = np.ones(self.std.shape)
        np.divide(self.std**2, model_variances, out=inverse_share, where=model_variances > 0)
        return replace(self, std=np.sqrt(self.std**2 + excess * np.maximum(inverse_share, 1) ** 2))

    def edges(self, coef: Array, listed: Array, completed: Edges, self_couplings: bool) -> Edges:
        """Test mean / std against Student's t, with the effective size as its degrees of freedom.

        That ratio makes one coincidence of rare spikes look certain. So no z may exceed that of the
        likelihood ratio on ``completed`` data.

        ``listed`` marks the couplings to test. If ``completed`` has one test for each pair, the
        lags are pooled in the same way.
        """
        std_error = np.where(self.std > 0, self.std, np.inf)
        log_p = stats.t.logsf(np.abs(coef) / std_error, np.maximum(self.effective_size, 1))
        peak_lag = None
        if "peak_lag" in completed.columns:
            peak_lag = log_p.argmin(axis=0)
            log_p = pooled_log_tail(log_p, listed.sum(axis=0))
            listed = listed.sum(axis=0, keepdims=True) > 0
            coef = np.take_along_axis(coef, peak_lag[None], axis=0)
            std_error = np.take_along_axis(std_error, peak_lag[None], axis=0)

        largest_z = np.zeros(coef.shape)
        lags = completed.columns.get("lag", 1) - 1
        largest_z[lags, completed.target, completed.source] = np.abs(completed.columns["z"])
        z = np.sign(coef) * np.minimum(-special.ndtri_exp(log_p), largest_z)
        # Lay the lags side by side, in arrays of shape (n_spins, n_lags × n_spins).
        coef, std_error, z, listed = (np.hstack(list(x)) for x in (coef, std_error, z, listed))
        edges = Edges.from_scores(
            Scores(coef, std_error, z), listed, completed.names, self_couplings
        )
        return edges if peak_lag is None else edges.with_peaks(peak_lag)


class Augmentation:
    """Draws parameters from their Gaussian posterior on completed data, and sums up the fits.

    The posterior's variance is the mean variance of those Gaussians, plus the variance of their
    centres, plus the error of the chain's own mean, which comes from the means of batches.
    """

    gaussian: Laplace  # The Gaussian of the last round,
    centre: Terms  # and its centre.
    mean: Terms  # The mean of the centres that were kept.

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.n_draws = 0
        self.n_kept = 0
        self.last_draw: Terms | None = None
        self.batch_sums: list[Array] = []
        self.batch_size = 2
        self.sum_of_squares: Array | float = 0.0
        self.sum_of_variances: Array | float = 0.0

    def draw(self, estimator: IsingEstimator, completed: Trials) -> Terms:
        """Draw θ' = μ - a (θ - μ) + √(1 - a²) ε, where θ is the last draw and μ + ε the Gaussian.

        That is the overrelaxation of Adler. It leaves a Gaussian as it is, and halves the rounds
        that are needed.
        """
        if self.n_draws % _ROUNDS_PER_HESSIAN == 0 or self.gaussian.is_cheap:
            self.gaussian = estimator._laplace(completed)
        self.centre = Terms.blend([(1, estimator.terms_), (1, self.gaussian.shift)])
        noise = self.gaussian.noise(self.rng)
        self.last_draw = Terms.blend(
            [
                (1 + _OVERRELAXATION, self.centre),
                (-_OVERRELAXATION, self.last_draw or self.centre),
                ((1 - _OVERRELAXATION**2) ** 0.5, noise),
            ]
        )
        self.n_draws += 1
        return self.last_draw

    def keep(self) -> None:
        """Count the round of the last draw."""
        couplings = self.centre.couplings
        if self.n_kept % self.batch_size == 0:
            self._start_batch(couplings.shape)
        self.batch_sums[-1] += couplings
        self.sum_of_squares += couplings**2
        self.sum_of_variances += self.gaussian.variances
        self.n_kept += 1
        if self.n_kept == 1:
            self.mean = self.centre
        else:
            share = 1 / self.n_kept
            self.mean = Terms.blend([(1 - share, self.mean), (share, self.centre)])

    def is_long_enough(self) -> bool:
        ends_a_batch = self.n_kept % self.batch_size == 0
        has_enough_batches = len(self.batch_sums) >= _FEWEST_BATCHES
        return ends_a_batch and has_enough_batches and self.posterior().has_mixed()

    def posterior(self) -> Posterior:
        of_centres = np.maximum(self.sum_of_squares / self.n_kept - self.mean.couplings**2, 0)
        variance = self.sum_of_variances / self.n_kept + of_centres
        n_batches = self.n_kept // self.batch_size
        if n_batches >= _FEWEST_BATCHES:
            batch_means = np.array(self.batch_sums[:n_batches]) / self.batch_size
            variance_of_mean = batch_means.var(axis=0, ddof=1) / n_batches
        else:
            variance_of_mean = variance  # So short a chain counts as a single draw.
        effective_size = np.full(variance.shape, np.inf)
        np.divide(variance, variance_of_mean, out=effective_size, where=variance_of_mean > 0)
        # The centres were measured from the chain's mean, which hides its error a second time.
        return Posterior(np.sqrt(variance + 2 * variance_of_mean), effective_size)

    def _start_batch(self, shape: tuple[int, ...]) -> None:
        """Open a new batch. If there are too many, first join them in pairs."""
        if len(self.batch_sums) == 2 * _FEWEST_BATCHES:
            pairs = zip(self.batch_sums[::2], self.batch_sums[1::2], strict=True)
            self.batch_sums = [first + second for first, second in pairs]
            self.batch_size *= 2
        self.batch_sums.append(np.zeros(shape))
