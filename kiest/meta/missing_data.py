"""Fitting and filling data with gaps."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin, clone

from kiest.data.containers import like_recording, read_rows, split_recordings
from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.base import IsingEstimator
from kiest.estimators.parameters import store_parameters
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.meta.base import MetaEstimator, model_arrays, set_average
from kiest.meta.rounds import Rounds, first_guess
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import counted, held_warnings
from kiest.runtime.types import Array, Seed

_LEAST_AVERAGED = 20
_TRANSFORM_SWEEPS = 30


class MissingDataEM(OneToOneFeatureMixin, TransformerMixin, MetaEstimator):
    """Stochastic EM: fit the completed data, redraw each gap from P(s | the rest), and repeat.

    Choose it whenever entries are NaN or masked. It runs until the couplings settle, and then
    averages as many rounds again, and at least 20. It is also an imputer.

    Lee, Periwal & Jo, Phys. Rev. E 104, 024119 (2021).

    Parameters
    ----------
    estimator : estimator, optional
        Any synchronous or equilibrium estimator, which is used as given. By default, maximum
        likelihood with a Gaussian prior whose precision is learned.
    max_iter : int
        The most rounds, of which up to a half are spent on settling.
    tol : float
        The couplings have settled when their size changes by less than this share in a round.
    random_state : int, Generator or None
        The source of randomness for the gaps.
    binarize : float, optional
        Entries above this threshold count as active; by default, as the estimator has it.
    n_jobs : int, optional
        The number of workers for the default estimator.
    verbose : bool
        Whether to show a progress bar.

    Attributes
    ----------
    estimator_ : estimator
        The inner estimator, holding the averaged parameters.
    alpha_ : float
        The learned precision, with the default estimator.
    history_ : dict of arrays
        For each round: "d_obs" and "d_mis", the mean of (s - tanh H)² over the observed and the
        missing entries, and "coef_rms", the size of the couplings.
    restored_ : array shaped like the training data
        One draw from the posterior, as ±1.
    restored_proba_ : array shaped like the training data
        The chance that each entry is active. Above 0.5 is the best guess for a single entry.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising, mask_at_random
    >>> spins, coef, _ = make_kinetic_ising(5000, 10, random_state=0)
    >>> model = MissingDataEM(random_state=0).fit(mask_at_random(spins, 0.3, random_state=0))
    >>> bool(abs(model.coef_ - coef).max() < 0.12)
    True
    """

    max_iter: int
    tol: float
    random_state: Seed
    n_jobs: int | None
    verbose: bool

    def __init__(
        self,
        estimator: Any = None,
        *,
        max_iter: int = 300,
        tol: float = 2e-3,
        random_state: Seed = None,
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    def transform(self, spins: Any) -> Any:
        """Return ``spins`` in its own coding, with the gaps filled by one posterior draw."""
        trials, rng = self._read_more(spins), make_generator(self.random_state)
        signs, missing = first_guess(trials, self.mean_, rng)
        if missing.any():
            chain = self.estimator_.conditional_sampler().chain(
                trials.completed(signs), signs, missing
            )
            for _ in range(_TRANSFORM_SWEEPS):
                chain.sweep(rng)
        recordings, _ = split_recordings(spins)
        values = np.vstack(
            [read_rows(part, slice(None)) for part in recordings], dtype=float, casting="unsafe"
        )
        if trials.missing is not None:
            low, high = self._levels(trials, values)
            values = np.where(trials.missing.flags(), np.where(signs > 0, high, low), values)
        if trials.layout == "stacked":
            return trials.shaped(values)
        filled = list(map(like_recording, np.split(values, trials.items[1:-1]), recordings))
        return filled if trials.layout == "list" else filled[0]

    def fit_transform(self, spins: Any, y: Any = None) -> Any:
        """Fit, then fill the gaps of the same data."""
        return self.fit(spins, y).transform(spins)

    def _levels(self, trials: Trials, values: Array) -> tuple[float, float]:
        """Return the values that stand for a silent and an active entry."""
        if (threshold := self._threshold()) is None:
            return (-1, 1) if (values < 0).any() or (trials.signed and self.signed_) else (0, 1)
        low, high = values[values <= threshold], values[values > threshold]
        return np.median(low) if low.size else threshold, np.median(
            high
        ) if high.size else threshold + 1

    def _fit(self, trials: Trials) -> None:
        fits, chances, n_settling = [], 0.0, None
        with self._rounds(trials) as rounds:
            for n_iter in counted(self.max_iter, "round", self.verbose):
                rounds.step()
                if n_settling is None and rounds.settled(self.tol):
                    n_settling = n_iter
                if n_settling is not None or 2 * n_iter > self.max_iter:
                    fits.append(model_arrays(rounds.estimator))
                    chances += rounds.chances  # type: ignore[assignment]
                if n_settling and (
                    trials.missing is None or len(fits) >= max(n_settling, _LEAST_AVERAGED)
                ):
                    break
        if n_settling is None:
            diagnostics.warn_unfinished(self.max_iter)
        set_average(rounds.estimator, fits if trials.missing else fits[-1:], sparse=True)
        self._keep(rounds, np.asarray(chances) / len(fits))

    @contextmanager
    def _rounds(self, trials: Trials) -> Iterator[Rounds]:
        """Set up the rounds with warm starts, and pass on each of their warnings once."""
        estimator = clone(self._inner())
        if not hasattr(estimator, "conditional_sampler"):
            raise ValueError(
                f"{type(estimator).__name__} has no conditional sampler, so MissingDataEM cannot "
                "redraw gaps under it. Use a synchronous or an equilibrium estimator."
            )
        given, rng = estimator.get_params(), make_generator(self.random_state)
        borrowed = {name: True for name in given if name == "warm_start"}
        if trials.missing is not None:
            borrowed |= {
                name: int(rng.integers(2**31))
                for name in given
                if name.endswith("random_state") and given[name] is None
            }
        with held_warnings():
            yield Rounds(estimator.set_params(**borrowed), trials, self.estimator is None, rng)
        estimator.set_params(**{name: given[name] for name in borrowed})

    def _keep(self, rounds: Rounds, chances: Array) -> None:
        trials = rounds.trials
        self.estimator_, self.n_iter_, self.signed_ = rounds.estimator, len(rounds), trials.signed
        self.history_ = {name: np.array(values) for name, values in rounds.history.items()}
        self.restored_ = trials.shaped(rounds.signs)
        self.restored_proba_ = trials.shaped(rounds.proba(chances))
        self.__dict__.pop("alpha_", None)
        if rounds.learn_prior:
            self.alpha_ = rounds.estimator.alpha

    def _default(self) -> IsingEstimator:
        return MaximumLikelihood(n_jobs=self.n_jobs)

    def _threshold(self) -> float | None:
        inner = super()._threshold()
        return inner if self.binarize is None else self.binarize

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
