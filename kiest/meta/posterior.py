"""Sampling the couplings along with the gaps, and summing up the chain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from kiest.data.rasters.trials import Trials
from kiest.estimators.edges import Edges
from kiest.models.terms import Terms
from kiest.runtime.state import Value
from kiest.runtime.types import Array
from kiest.solvers.regression.inference.laplace import Laplace

ENOUGH, TOO_FEW = 100, 40  # The effective size of the median coupling, and of the slowest 1 %.
_BATCHES = 16
_OVERSHOOT = 0.8
_STALE = 10  # Rounds between two Hessians, where they are dear.


@dataclass(frozen=True, eq=False)
class Posterior(Value):
    """For each lag and pair: the posterior's spread, and the independent draws that it is worth."""

    std: Array
    effective_size: Array

    def summary(self) -> tuple[float, float]:
        """Return the effective size of the median coupling, and of the slowest in a hundred."""
        sizes = self.effective_size[self.std > 0]
        median, slow = (
            np.quantile(sizes, [0.5, 0.01], method="lower") if len(sizes) else [np.inf] * 2
        )
        return float(median), float(slow)

    def has_mixed(self) -> bool:
        median, slow = self.summary()
        return median >= ENOUGH and slow >= TOO_FEW

    def edges(self, coef: Array, listed: Array, completed: Edges, self_couplings: bool) -> Edges:
        """Test mean / spread against Student's t, since the spread comes from so many draws.

        That ratio makes one coincidence of rare spikes look certain. So no z may exceed that of the
        likelihood ratio on ``completed`` data, whose lags are pooled or not as these are to be.
        """
        errors, peak = np.where(self.std > 0, self.std, np.inf), None
        log_p = stats.t.logsf(np.abs(coef) / errors, np.maximum(self.effective_size, 1))
        if "peak_lag" in completed.columns:
            # Simes's rule joins the p-values of the lags, and holds where they are correlated.
            ranks = np.arange(1, len(coef) + 1)[:, None, None] / np.maximum(listed.sum(axis=0), 1)
            peak, listed = log_p.argmin(axis=0), listed.sum(axis=0, keepdims=True) > 0
            log_p = np.minimum((np.sort(log_p, axis=0) - np.log(ranks)).min(axis=0), np.log(0.5))
            coef, errors = (np.take_along_axis(x, peak[None], 0) for x in (coef, errors))
        most = np.zeros(coef.shape)
        at = completed.columns.get("lag", 1) - 1, completed.target, completed.source
        most[at] = np.abs(completed.columns["z"])
        z = np.sign(coef) * np.minimum(-special.ndtri_exp(log_p), most)
        coef, errors, z, listed = (np.hstack(list(x)) for x in (coef, errors, z, listed))
        edges = Edges.from_scores(coef, errors, z, listed, completed.names, self_couplings)
        return edges if peak is None else edges.with_peaks(peak)


class Augmentation:
    """Draws parameters from their Gaussian posterior on completed data, and sums up the fits.

    The posterior's variance is the mean variance of those Gaussians, plus the variance of their
    centres, plus the error of the chain's own mean, which comes from the means of batches.
    """

    gaussian: Laplace
    centre: Terms
    mean: Terms

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.n_draws, self.n_kept = rng, 0, 0
        self.last: Terms | None = None
        self.batches: list[Array] = []
        self.batch_size = 2
        self.squares: Any = 0.0
        self.within: Any = 0.0

    def draw(self, estimator: Any, completed: Trials) -> Terms:
        """Draw on the far side of the fit from the last draw, which halves the rounds needed.

        That is the overrelaxation of Adler, which leaves a Gaussian as it is.
        """
        if not self.n_draws % _STALE or self.gaussian.is_cheap:
            self.gaussian = estimator.laplace(completed)
        fit = self.centre = Terms.blend([(1, estimator.terms_), (1, self.gaussian.shift)])
        noise = self.gaussian.noise(self.rng)
        parts = (
            (1 + _OVERSHOOT, fit),
            (-_OVERSHOOT, self.last or fit),
            ((1 - _OVERSHOOT**2) ** 0.5, noise),
        )
        self.last, self.n_draws = Terms.blend(parts), self.n_draws + 1
        return self.last

    def keep(self) -> None:
        """Count the round of the last draw."""
        fit = self.centre
        if not self.n_kept % self.batch_size:
            if len(self.batches) == 2 * _BATCHES:
                pairs = zip(self.batches[::2], self.batches[1::2], strict=True)
                self.batches, self.batch_size = [a + b for a, b in pairs], 2 * self.batch_size
            self.batches.append(np.zeros(fit.couplings.shape))
        self.batches[-1] += fit.couplings
        self.squares += fit.couplings**2
        self.within += self.gaussian.variances
        self.n_kept += 1
        share = 1 / self.n_kept
        self.mean = fit if share == 1 else Terms.blend([(1 - share, self.mean), (share, fit)])

    def is_long_enough(self) -> bool:
        at_an_end = not self.n_kept % self.batch_size and len(self.batches) >= _BATCHES
        return at_an_end and self.posterior().has_mixed()

    def posterior(self) -> Posterior:
        between = np.maximum(self.squares / self.n_kept - self.mean.couplings**2, 0)
        whole = np.array(self.batches[: self.n_kept // self.batch_size]) / self.batch_size
        total = self.within / self.n_kept + between
        error = whole.var(axis=0, ddof=1) / len(whole) if len(whole) >= _BATCHES else total
        sizes = np.divide(total, error, out=np.full(total.shape, np.inf), where=error > 0)
        # The centres were measured from the chain's mean, which hides its error a second time.
        return Posterior(np.sqrt(total + 2 * error), sizes)
