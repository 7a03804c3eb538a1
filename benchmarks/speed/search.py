"""A grid search over stochastic EM on real spikes, against the paper's way of doing it."""

from functools import partial

import numpy as np
from scipy import sparse
from sklearn.model_selection import GridSearchCV, KFold

import kiest
from benchmarks.measure import N_JOBS, fastest, load_retina
from benchmarks.speed import peers
from benchmarks.speed.ratios import report
from kiest.datasets import mask_at_random

CELLS, REPEATS, FOLDS = 40, 60, 3
EPSILONS = [0.1, 0.03, 0.01]
ALPHAS = [1, 4, 16]
RATES = [0.2, 0.5, 0.8]


def _search(masked, name, values):
    """Return the time of a grid over ``epsilon`` and one parameter of the fit, and the search."""
    em = kiest.MissingDataEM(kiest.MaximumLikelihood(alpha=4))
    grid = {"epsilon": EPSILONS, f"estimator__estimator__{name}": values}
    scoring = {
        "score": lambda model, spins: model.score(spins),
        "rounds": lambda model, spins: model.n_iter_,
    }
    model = GridSearchCV(
        kiest.DiscrepancyStopping(em),
        grid,
        scoring=scoring,
        refit=False,
        cv=KFold(FOLDS),
        n_jobs=N_JOBS,
    )
    seconds, model = fastest(partial(model.fit, masked), 15)
    return seconds, model.cv_results_


def search():
    """DiscrepancyStopping on 40 retinal cells with 30 % missing: 9 settings in 3 folds."""
    if (film := load_retina(CELLS)) is None:
        return
    masked = mask_at_random(film[:REPEATS], 0.3, random_state=0)
    train = masked[: REPEATS - REPEATS // FOLDS]
    restored = kiest.DiscrepancyStopping().fit(train).restored_
    seconds, results = _search(masked, "alpha", ALPHAS)
    rounds = FOLDS * results["mean_test_rounds"]
    print(f"  over the threshold and the penalty: {seconds:.2f} s, in {rounds.sum():.0f} rounds")

    # The paper's way is charged for its fits alone, and not for redrawing the gaps or for scoring.
    inputs = sparse.csr_array(restored[:, :-1].reshape(-1, CELLS) > 0)
    targets = restored[:, 1:].reshape(-1, CELLS)
    theirs, settings = 0, []
    for alpha in ALPHAS:
        exact = kiest.MaximumLikelihood(alpha=alpha, tol=1e-9).fit(restored).coef_
        task = peers.Task(inputs, targets, exact, 1e-3, scale=4, alpha=alpha)
        one_round, setting = peers.best_per_spin(peers.scikit_learn, task, np.arange(CELLS))
        theirs += one_round * rounds[results["param_estimator__estimator__alpha"] == alpha].sum()
        settings.append(setting)
    report("scikit-learn, timed on one round for each penalty", (theirs, settings), seconds)

    automatic, expected = _search(masked, "learning_rate", ["auto"] * len(RATES))
    numeric, found = _search(masked, "learning_rate", RATES)
    error = np.abs(found["mean_test_score"] - expected["mean_test_score"]).max()
    print(
        f"  over the threshold and learning rates: {numeric:.2f} s, against {automatic:.2f} s with "
        f'"auto": {numeric / automatic:.1f} times; the scores differ by up to {error:.0e}'
    )
