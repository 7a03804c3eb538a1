"""How common each kind of background, central feature and synapse is in one network."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from kiest.runtime.state import Value
from kiest.runtime.types import Array
from kiest.solvers.synapses.bank import CENTRES, LOG_GAINS, Bank
from kiest.solvers.synapses.kernels import N_EXCITATORY

N_LEVELS = 12
_SIGNS = slice(N_EXCITATORY), slice(N_EXCITATORY, None)
_FIRST_SHARES = np.array([0.03, 0.01])
_FIRST_DECAYS = (1, 1, 1, 1, 1, 1), (0.03, 0.2, 1, 1, 1, 1)  # Inhibition is never over in a bin.
# The starting prior counts as this many synapses, and as this many pairs.
_SYNAPSES, _PAIRS = 4.0, 10.0
_LONE = 2.0
_MOST_CONNECTED, _AGAINST_DALE = 0.3, 0.03


def count_level(mean_counts: Array) -> Array:
    """Group pairs by their counts, with which backgrounds grow on Anscombe's scale."""
    return np.clip(np.log2(mean_counts + 1e-9) / 1.5 + 3, 0, N_LEVELS - 1).astype(int)


def _blended(counts: Array, default: Array, strength: float) -> Array:
    total = counts + strength * default / default.sum(axis=-1, keepdims=True)
    shares: Array = total / total.sum(axis=-1, keepdims=True)
    return shares


@dataclass(frozen=True, eq=False)
class Prior(Value):
    """The chances of a synapse of each shape and weight, of each centre, and of each background.

    Backgrounds have a row for each level of counts.
    """

    synapses: Array
    centres: Array
    kinds: Array

    @property
    def shares(self) -> Array:
        """The shares of ordered pairs with an excitatory synapse, and with an inhibitory one."""
        return np.array([self.synapses[:, sign].sum() for sign in _SIGNS])

    def with_kinds_of(self, bank: Bank) -> "Prior":
        """Return this prior, with even chances of the backgrounds if ``bank`` has other ones."""
        same = self.kinds.shape[1] == bank.n_kinds
        return self if same else replace(self, kinds=Prior.initial(bank).kinds)

    def without_synapses(self) -> "Prior":
        return replace(self, synapses=self.synapses * 1e-9)

    @classmethod
    def initial(cls, bank: Bank) -> "Prior":
        shape = len(bank.shapes), len(LOG_GAINS)
        return cls.learned(
            bank,
            np.zeros(shape),
            np.zeros(2),
            np.zeros(len(CENTRES)),
            np.zeros((N_LEVELS, bank.n_kinds)),
        )

    @classmethod
    def learned(
        cls, bank: Bank, synapses: Array, by_sign: Array, centres: Array, kinds: Array
    ) -> "Prior":
        """Take one step of EM, from the expected number of each thing in the network."""
        delays, n_ordered = 1000 * bank.delays / bank.stretch, 2 * centres.sum()
        nearness = np.exp(-(((delays[:, None] - delays) / (0.5 + 0.1 * delays)) ** 2) / 2)
        same_decay = bank.decays[:, None] == bank.decays
        chances = np.empty(synapses.shape)
        for sign, number, first, decays in zip(
            _SIGNS, by_sign, _FIRST_SHARES, _FIRST_DECAYS, strict=True
        ):
            # A lone chance peak must not teach the prior its own shape.
            tally = synapses[:, sign] * max(0, 1 - _LONE / (synapses[:, sign].sum() + 1e-9))
            found = tally.sum(axis=1)
            # Delay, time constant and weight are taken to be independent.
            by_delay = _blended(
                nearness / nearness.sum(axis=0) @ found, 1 / (delays + 3), _SYNAPSES
            )
            n_decays = np.bincount(bank.decays, found)
            by_decay = _blended(n_decays, np.array(decays), _SYNAPSES)[bank.decays]
            n_weights = tally.sum(axis=0)
            by_weight = _blended(n_weights, np.ones(len(n_weights)), _SYNAPSES)
            share = min((number + 1) / (n_ordered + 1 / first), _MOST_CONNECTED)
            chances[:, sign] = share * np.outer(
                by_delay / (same_decay @ by_delay) * by_decay, by_weight
            )
        plain = np.where([centre.sign == 0 for centre in CENTRES], 1, 0.02)
        pooled = _blended(kinds.sum(axis=0), np.ones(bank.n_kinds), _PAIRS)
        return cls(chances, _blended(centres, plain, _PAIRS), _blended(kinds, pooled, _PAIRS))


def with_settled_shares(log_odds: Array, shares: Array) -> tuple[Array, Array]:
    """Run EM on the shares alone to its end, and return the odds under them, and the shares.

    In a network with few synapses or none, that takes far more steps than the rest of the prior.
    """
    start = shares / (1 - shares.sum())
    factors = np.exp(np.minimum(log_odds.reshape(-1, 2), 50)) / start
    for _ in range(300):
        weighted = factors * (shares / (1 - shares.sum()))
        number = (1 / (1 + weighted[:, 0] + weighted[:, 1])) @ weighted
        before, shares = shares, np.minimum((number + 0.3) / (len(factors) + 10), _MOST_CONNECTED)
        if np.abs(shares / before - 1).max() < 2e-3:
            break
    return log_odds + np.log(shares / (1 - shares.sum()) / start), shares


def with_dale(log_odds: Array, shares: Array) -> tuple[Array, Array]:
    """Let each source's other synapses say which sign this one should have.

    ``log_odds[i, j]`` has the odds of an excitatory and of an inhibitory synapse from j to i under
    ``shares``. Returns them anew, and the chance that each unit is excitatory. The law is kept
    soft, since an excitatory cell can inhibit through another that was not recorded.
    """
    excitatory = 0.7
    for _ in range(20):
        # How much likelier than on average each sign is, from a source of each type.
        own = 1 + (1 - _AGAINST_DALE) * np.array(
            [1 / excitatory - 1, excitatory / (1 - excitatory)]
        )
        factors = np.array([[own[0], _AGAINST_DALE], [_AGAINST_DALE, own[1]]])
        factors /= np.maximum(factors @ shares / 0.7, 1)[:, None]
        factors *= (1 - shares.sum()) / (1 - factors @ shares)[:, None]
        typed = log_odds[:, :, None] + np.log(factors)
        fits = np.logaddexp(0, np.logaddexp(typed[..., 0], typed[..., 1]))
        fits -= np.log1p(factors @ shares / (1 - shares.sum()))
        votes = (fits[..., 0] - fits[..., 1]) * ~np.eye(len(fits), dtype=bool)
        lean = logit(excitatory) + votes.sum(axis=0)
        before, excitatory = excitatory, float((expit(lean).sum() + 3.5) / (len(lean) + 5))
        if abs(excitatory - before) < 0.01:
            break
    others = expit(lean - votes)[..., None]
    return log_odds + np.log(others * factors[0] + (1 - others) * factors[1]), expit(lean)
