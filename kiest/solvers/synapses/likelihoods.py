"""The posterior of some searched pairs under any prior, and the counts that EM learns from."""

import numpy as np
from scipy import special

from kiest.runtime.types import Array
from kiest.solvers.synapses.feature_kernels import likelihood_tables
from kiest.solvers.synapses.network_prior import DOUBT_EXPONENT, N_DISTANCES, Census, NetworkPrior
from kiest.solvers.synapses.pairs import Pairs
from kiest.solvers.synapses.search import Evidence
from kiest.solvers.synapses.shapes import BUMP, HAS_PART, SPLIT, Library

_TINY = np.finfo(np.float32).tiny


class Likelihoods:
    """The evidence of some pairs, in a form that gives their posterior under any prior.

    A new prior changes each part's Bayes factor by the ratio of its table's sums under the two.
    """

    def __init__(
        self, pairs: Pairs, evidence: Evidence, library: Library, prior: NetworkPrior
    ) -> None:
        self.pairs = pairs
        self.evidence = evidence
        self.library = library
        self.tables = [
            likelihood_tables(evidence.scores, library.features.sums, part.start, part.stop)
            for part in library.parts
        ]
        self._searched_sums = self._table_sums(prior)
        self._top = evidence.log_likelihoods.max(axis=2)
        scale = np.where(np.isfinite(self._top), self._top, 0)
        by_roughness = np.exp(evidence.log_likelihoods - scale[..., None])
        self._by_roughness = np.ascontiguousarray(by_roughness.swapaxes(0, 1))

    def _table_sums(self, prior: NetworkPrior) -> Array:
        sums = [
            table.reshape(len(table), -1) @ prior.features[part].ravel()
            for table, part in zip(self.tables, self.library.parts, strict=True)
        ]
        table_sums: Array = np.column_stack(sums).astype(float) + _TINY
        return table_sums

    def log_posterior(self, prior: NetworkPrior) -> Array:
        """Return the log probability of each explanation of each pair."""
        return self._posterior_and_sums(prior)[0]

    def _posterior_and_sums(self, prior: NetworkPrior) -> tuple[Array, Array, Array]:
        table_sums = self._table_sums(prior)
        roughness_prior = np.exp(prior.log_roughnesses)[..., None]
        roughness_sums = (self._by_roughness @ roughness_prior)[..., 0].T + _TINY
        log_joint = self._top + np.log(roughness_sums)
        log_joint += prior.log_explanations[self.pairs.distances]
        log_joint += np.log(table_sums / self._searched_sums) @ HAS_PART.T
        return special.log_softmax(log_joint, axis=1), table_sums, roughness_sums

    def census(self, prior: NetworkPrior, importance: Array) -> Census:
        """Return the expected number of each thing, if a pair stands for ``importance`` pairs."""
        log_posterior, table_sums, roughness_sums = self._posterior_and_sums(prior)
        posterior = np.exp(log_posterior)
        has_part = posterior @ HAS_PART
        # The peaks of a split cell are its own bursts, and say nothing of synapses.
        delayed = (posterior * ~HAS_PART[:, SPLIT]) @ HAS_PART[:, :BUMP] + _TINY
        has_part[:, :BUMP] = delayed**DOUBT_EXPONENT

        weights = np.ascontiguousarray((importance[:, None] * has_part / table_sums).T, np.float32)
        features = [
            weight @ table.reshape(len(table), -1)
            for weight, table in zip(weights, self.tables, strict=True)
        ]
        weighted = importance[:, None] * posterior
        roughnesses = ((weighted / roughness_sums).T[:, None] @ self._by_roughness)[:, 0]
        return Census(
            features=np.concatenate(features, dtype=float).reshape(prior.features.shape)
            * prior.features,
            explanations=np.eye(N_DISTANCES)[self.pairs.distances].T @ weighted,
            roughnesses=roughnesses * np.exp(prior.log_roughnesses),
            delayed=np.array([importance @ (delayed**power).sum(axis=1) for power in (1, 2)]),
        )
