"""Units with more than two states."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special, stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer, OneHotEncoder

import kiest
from benchmarks.simulations.series import subjects
from benchmarks.simulations.states import error_rates, errors_by_length
from kiest import KineticPotts, MaximumLikelihood
from kiest.cli import main
from kiest.datasets import make_kinetic_ising, make_kinetic_potts
from kiest.inspection import RefutedWarning, bootstrap_edges, edge_table
from kiest.io import load_model, read_spins, save_model
from kiest.runtime.lanes import to_lanes
from kiest.solvers.potts import default_fit
from kiest.solvers.potts.fitting import with_one_penalty
from kiest.solvers.potts.objective import PottsObjective
from kiest.solvers.potts.problem import PottsProblem
from kiest.solvers.potts.significance import approximate_z, assess_pairs
from kiest.solvers.regression.objective import objective_of
from kiest.solvers.regression.solve import solve

STATES, STATE_COEF, _ = make_kinetic_potts(1500, 4, 3, intercept=[0.5, 0, -0.5], random_state=0)
WORDS = np.array(["absent", "nay", "yea"])
VOTES = pd.DataFrame(WORDS[STATES], columns=["ann", "bob", "cy", "di"])
METHODS = pytest.mark.parametrize("method", ["likelihood", "reflection"])


def uneven_states():
    """The units have 2, 5, 3 and 5 states, one of which is rare."""
    states = make_kinetic_potts(2000, 4, 5, intercept=[0, 0, 0, 0, -4], random_state=1)[0]
    states[:, 0] %= 2
    states[:, 2] = 2 + states[:, 2] % 3
    return states


def logistic(inputs, outcomes, alpha):
    # For two classes scikit-learn has one weight, which is the difference of the two here.
    strength = (2 if len(set(outcomes)) == 2 else 1) / alpha
    return LogisticRegression(C=strength, tol=1e-10, max_iter=5000).fit(inputs, outcomes)


@pytest.mark.parametrize("alpha", [0.1, 30])
@pytest.mark.parametrize("states", [STATES, uneven_states()], ids=["even", "uneven"])
def test_the_likelihood_equals_scikit_learn(states, alpha):
    model = KineticPotts(alpha=alpha).fit(states)
    inputs = OneHotEncoder().fit_transform(states[:-1])
    proba = model.predict_proba(states)[:-1]
    for unit in range(4):
        peer = logistic(inputs, states[1:, unit], alpha)
        assert_allclose(proba[:, unit, peer.classes_], peer.predict_proba(inputs), atol=3e-4)
    assert_allclose(model.state_coef_.sum(axis=1), 0, atol=1e-10)
    assert_allclose(model.state_coef_.sum(axis=3), 0, atol=1e-10)


def test_two_states_give_the_ising_fits_and_test(monkeypatch):
    spins = make_kinetic_ising(2000, 18, intercept=-0.3, random_state=0)[0]
    ising = kiest.MaximumLikelihood(alpha=1).fit(spins)
    potts = KineticPotts(alpha=0.25).fit(spins)
    assert_allclose(potts.state_coef_[:, 1, :, 1], ising.coef_, atol=2e-4)
    assert_allclose(potts.intercept_[:, 1], ising.intercept_, atol=2e-4)
    assert_allclose(potts.coef_, np.abs(ising.coef_), atol=2e-4)
    assert potts.score(spins) == pytest.approx(ising.score(spins), abs=1e-6)
    few = spins[:, :6]  # On so few units the Ising test refits every pair too.
    # Only KineticPotts corrects its ratios for short series, which has a test of its own.
    monkeypatch.delattr(PottsObjective, "ratio_inflation")
    tables = [
        edge_table(m.fit(few), few, null="theoretical").sort_values(["source", "target"])
        for m in (potts, ising)
    ]
    assert_allclose(tables[0].z, tables[1].z.abs(), atol=0.01)
    assert_allclose(tables[0].std_error, tables[1].std_error, rtol=0.01)

    reflection = KineticPotts(method="reflection").fit(spins)
    expected = kiest.ExpectationReflection().fit(spins)
    assert_allclose(reflection.state_coef_[:, 1, :, 1], expected.coef_, atol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_reflection_follows_its_formula():
    one_hot = np.eye(3)[STATES]
    inputs = np.column_stack([one_hot[:-1].reshape(1499, -1), np.ones(1499)])
    fields = np.zeros((1499, 3))
    for _ in range(3):
        proba = special.softmax(fields, axis=1)
        u = np.maximum(special.logit(proba.max(axis=1, keepdims=True)) / 2, 1e-9)
        reflected = fields + 2 * u / np.tanh(u) * (one_hot[1:, 0] - proba)
        fields = inputs @ np.linalg.lstsq(inputs, reflected)[0]
    model = KineticPotts(method="reflection", max_iter=3).fit(STATES)
    assert_allclose(model.predict_proba(STATES)[:-1, 0], special.softmax(fields, axis=1), atol=1e-5)


def test_a_pair_is_tested_once_by_its_likelihood_ratio():
    states = make_kinetic_potts(6000, 3, 4, g=0.08, random_state=2)[0]
    states[:, 0] %= 3
    table = edge_table(KineticPotts().fit(states), states).set_index(["source", "target"])
    assert len(table) == 6

    def loss(sources, target):
        inputs = OneHotEncoder().fit_transform(states[:-1, sources])
        proba = logistic(inputs, states[1:, target], 0.25).predict_proba(inputs)
        return log_loss(states[1:, target], proba, normalize=False)

    for source, target, degrees in (0, 1, 6), (2, 1, 9), (1, 0, 6):
        ratio = 2 * (loss(np.delete(np.arange(3), source), target) - loss([0, 1, 2], target))
        # The correction for continuity takes less than 1 off the ratio.
        statistic = stats.chi2.isf(table.p_value[source, target], degrees)
        assert ratio - 1 < statistic < ratio


def test_the_simulation_has_the_probabilities_of_the_model():
    states, coef, fields = make_kinetic_potts(90_000, 2, 3, intercept=[0.3, 0, 0], random_state=0)
    for first, second in product(range(3), repeat=2):
        after = states[1:][(states[:-1] == [first, second]).all(axis=1)]
        expected = special.softmax(fields + coef[:, :, 0, first] + coef[:, :, 1, second], axis=1)
        assert_allclose(np.eye(3)[after].mean(axis=0), expected, atol=2 / len(after) ** 0.5)
    large = make_kinetic_potts(2, 40, 4, g=2, density=0.5, random_state=0)[1]
    assert 40 * (large**2).mean() == pytest.approx(4, rel=0.1)


@METHODS
@pytest.mark.parametrize("n_states", [3, 5])
@pytest.mark.slow
def test_the_error_falls_as_the_inverse_of_the_length(method, n_states):
    _, power = errors_by_length(method, n_states)
    assert power == pytest.approx(-1, abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("n_states", [3, 5])
def test_the_false_discovery_rate_holds(n_states):
    false_share, power = error_rates(n_states, 2000, range(60))
    assert false_share <= 0.05
    assert power > 0.9


@METHODS
def test_every_container_and_coding_gives_the_same_fit(method):
    expected = KineticPotts(method=method).fit(STATES)
    forms = (
        VOTES,
        VOTES.astype("category"),
        pl.from_pandas(VOTES),
        WORDS[STATES].tolist(),
        STATES * 0.5 - 1,
        sparse.csr_array(STATES),
        VOTES[::-1].set_axis(pd.date_range("2020-01-01", periods=1500)[::-1]),
    )
    for form in forms:
        model = KineticPotts(method=method).fit(form)
        assert_array_equal(model.state_coef_, expected.state_coef_)
        assert model.score(form) == expected.score(STATES)


@given(st.permutations(range(3)), st.permutations(range(4)))
@settings(max_examples=8, deadline=None, derandomize=True)
def test_the_order_of_states_and_units_plays_no_part(relabelled, units):
    expected = KineticPotts().fit(STATES).state_coef_
    model = KineticPotts().fit(np.array(relabelled)[STATES][:, units])
    back = model.state_coef_[:, relabelled][..., relabelled]
    assert_allclose(back, expected[units][:, :, units], atol=5e-4)


def test_trials_weights_predictions_and_workers():
    trials = STATES.reshape(30, 50, 4)
    model = KineticPotts().fit(trials)
    proba = model.predict_proba(trials)
    assert proba.shape == (30, 50, 4, 3)
    hit = np.take_along_axis(proba[:, :-1], trials[:, 1:, :, None], axis=3)
    assert model.score(trials) == pytest.approx(np.log(hit).mean())
    assert_array_equal(
        KineticPotts().fit(VOTES).predict(VOTES[:9]),
        WORDS[KineticPotts().fit(STATES).predict(STATES[:9])],
    )
    weights = np.arange(30) % 3
    weighted = KineticPotts().fit(trials, sample_weight=weights)
    repeated = KineticPotts().fit(np.repeat(trials, weights, axis=0))
    assert_allclose(weighted.state_coef_, repeated.state_coef_, atol=3e-4)
    many = make_kinetic_potts(300, 18, random_state=0)[0]
    one, two = (KineticPotts(n_jobs=n_jobs).fit(many).state_coef_ for n_jobs in (1, 2))
    assert_array_equal(one, two)


@METHODS
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rare_unseen_and_constant_states_give_finite_results(method):
    votes = VOTES.assign(ed="nay")
    votes.loc[0, "ann"] = "first"
    votes.loc[700, "bob"] = "once"
    votes.loc[1499, "cy"] = "last"
    model = KineticPotts(method=method).fit(votes)
    assert not model.coef_[4].any()
    assert not model.coef_[:, 4].any()
    new = VOTES.assign(ed="yea")
    new.loc[5, "di"] = "never"
    assert np.isfinite(
        [model.score(new), *model.intercept_.ravel(), *model.state_coef_.ravel()]
    ).all()
    assert_allclose(model.predict_proba(new).sum(axis=2), 1)
    assert set(model.sample(500, random_state=0)[:, 4]) == {"nay"}
    if method == "likelihood":
        table = edge_table(model, votes)
        assert table.p_value.notna().all()
        assert (table[table.source == "ed"].p_value == 1).all()


def test_samples_follow_the_model_and_its_start():
    model = KineticPotts().fit(VOTES)
    again = KineticPotts().fit(model.sample(40_000, random_state=0))
    assert_allclose(again.state_coef_, model.state_coef_, atol=0.06)
    firsts = [model.sample(1, seed, initial=VOTES[:3])[0] for seed in range(300)]
    shares = (np.array(firsts)[:, :, None] == WORDS).mean(axis=0)
    assert_allclose(shares, model.predict_proba(VOTES[:3])[-1], atol=0.09)


def test_a_search_over_a_pipeline_is_tested_and_stored(tmp_path):
    values = STATES + np.random.default_rng(0).uniform(-0.3, 0.3, STATES.shape)
    with pytest.raises(ValueError, match="KBinsDiscretizer"):
        KineticPotts().fit(values)
    cut = KBinsDiscretizer(3, encode="ordinal", strategy="uniform")
    search = GridSearchCV(make_pipeline(cut, KineticPotts()), {"kineticpotts__alpha": [1, 1e5]})
    assert search.fit(values).best_params_ == {"kineticpotts__alpha": 1}
    assert edge_table(search, values).significant.all()
    for model, data in (search, values), (KineticPotts().fit(VOTES), VOTES):
        save_model(model, tmp_path / "model")
        for copy in load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
            assert copy.score(data) == model.score(data)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: KineticPotts().fit(VOTES.mask(np.indices(VOTES.shape)[0] % 2 == 0)),
            "state of their own",
        ),
        (lambda: KineticPotts().fit(np.arange(200).reshape(100, 2)), "KBinsDiscretizer"),
        (lambda: KineticPotts().fit(np.zeros((50, 2))), "nothing to fit"),
        (lambda: KineticPotts().fit(STATES, STATES > 0), "update_times"),
        (lambda: KineticPotts(method="exact").fit(STATES), "method"),
        (lambda: KineticPotts().fit(STATES).score(WORDS[STATES]), "None of the states"),
        (lambda: edge_table(KineticPotts().fit(STATES), STATES, null="empirical"), "no sign"),
        (lambda: edge_table(KineticPotts(method="reflection").fit(STATES), STATES), "no valid"),
        (lambda: bootstrap_edges(KineticPotts(), STATES), "not resampled"),
        (lambda: kiest.MissingDataEM(KineticPotts()).fit(STATES), "binary units"),
        (lambda: kiest.MaximumLikelihood().fit(STATES - 1), "KineticPotts"),
        (lambda: kiest.MaximumLikelihood().fit(VOTES), "KineticPotts"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_codes_point_to_this_estimator():
    with pytest.raises(ValueError, match="KineticPotts"):
        kiest.MaximumLikelihood().fit(np.array([0, 1, 9])[STATES])


@pytest.mark.parametrize(
    "layout", ["wide", "no header", "dated", "long", "parquet", "xlsx", "mixed"]
)
def test_words_are_read_as_states(layout, tmp_path):
    votes = VOTES[:200]
    path = tmp_path / f"votes.{layout if layout in ('parquet', 'xlsx') else 'csv'}"
    if layout == "mixed":
        votes = votes.assign(
            bob=STATES[:200, 1], cy=np.array(["no", "yes", "none"])[STATES[:200, 2]]
        )
    if layout == "parquet":
        votes.astype("category").to_parquet(path)
    elif layout == "xlsx":
        votes.to_excel(path, index=False)
    elif layout == "dated":
        votes.set_axis(pd.date_range("2020-01-01", periods=200, name="date")).to_csv(path)
    elif layout == "long":
        long = (
            votes.rename_axis("step")
            .reset_index()
            .melt("step", var_name="member", value_name="vote")
        )
        long.to_csv(path, index=False)
    else:
        votes.to_csv(path, index=False, header=layout != "no header")
    assert np.asarray(read_spins(path, states=True)).tolist() == votes.to_numpy().tolist()


@pytest.mark.usefixtures("in_scratch_folder")
def test_the_command_fits_states(capsys):
    VOTES.to_csv("votes.csv", index=False)
    assert main(["fit", "votes.csv", "--out", "out"]) == 1
    assert "--method potts" in capsys.readouterr().err
    assert main(["fit", "votes.csv", "--method", "potts", "--out", "out"]) == 0
    assert "with the states absent, nay, yea." in capsys.readouterr().out
    expected = KineticPotts().fit(VOTES)
    assert_allclose(load_model("out/model.npz").state_coef_, expected.state_coef_)
    rows = pd.read_csv("out/state_couplings.csv", index_col=[0, 1, 2, 3])
    assert rows.coef["bob", "yea", "ann", "nay"] == pytest.approx(expected.state_coef_[0, 1, 1, 2])
    assert len(pd.read_csv("out/edges.csv")) == 12
    assert main(["fit", "votes.csv", "--method", "potts", "--n-lags", "2", "--out", "other"]) == 1


@pytest.mark.parametrize("titles", ["Votes,,\n", "Votes,,\n,,\nSpring term,,\n"])
def test_titles_above_a_table_of_words_are_no_states(titles, tmp_path):
    cells = np.random.default_rng(0).choice(["yea", "nay", "absent"], (30, 3))
    votes = pd.DataFrame(cells, columns=["Adams", "Baker", "Cole"])
    path = tmp_path / "votes.csv"
    path.write_text(titles + votes.to_csv(index=False))
    read = read_spins(path, states=True)
    assert list(read) == list(votes)
    assert read.to_numpy().tolist() == cells.tolist()


def test_two_spellings_of_one_word_give_a_warning():
    votes = np.random.default_rng(0).choice(["yea", "nay", "Yea. "], (100, 3))
    with pytest.warns(UserWarning, match=r"'Yea\. ', 'yea'.* different states"):
        KineticPotts().fit(votes)
    votes[1:][votes[1:] == "Yea. "], votes[0, 0] = "yea", "Yea. "
    with pytest.raises(ValueError, match="is rare"):
        KineticPotts().fit(votes)


@pytest.mark.parametrize("n_states", [[3, 3, 3, 3, 3], [3, 2, 5, 2, 4]])
def test_the_inflation_of_the_ratios_follows_its_formula(n_states):
    states = np.random.default_rng(0).integers(n_states, size=(120, 5))
    inputs = OneHotEncoder().fit_transform(states[:-1]).toarray()
    proba = logistic(inputs, states[1:, 0], 0.25).predict_proba(inputs)
    inputs = np.c_[inputs, np.ones(119)]
    covariances = [np.diag(p) - np.outer(p, p) for p in proba]
    hessian = sum(np.kron(w, np.outer(x, x)) for w, x in zip(covariances, inputs, strict=True))
    ridges = np.tile([0.25] * sum(n_states) + [0], 3)
    inverse = np.linalg.pinv(hessian + np.diag(ridges), hermitian=True)
    curvature = 0
    for w, x in zip(covariances, inputs, strict=True):
        of_fields = np.kron(np.eye(3), x)
        curvature += w - w @ of_fields @ inverse @ of_fields.T @ w
    residuals = np.eye(3)[states[1:, 0]] - proba
    expected = np.trace(np.linalg.pinv(curvature, 1e-8) @ residuals.T @ residuals) / 2
    assert expected > 1.1

    model = KineticPotts(alpha=0.25, tol=1e-8).fit(states)
    problem = PottsProblem(model._read(states))
    objective = objective_of(problem, slice(0, 5), ridge=1.0)
    optimum = to_lanes(problem.parameters(model.terms_))
    inflation = objective.ratio_inflation(optimum, np.linalg.inv(objective.hessians(optimum)))
    assert inflation[0] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(("n_steps", "n_units", "n_states"), [(200, 30, 3), (300, 6, 9)])
@pytest.mark.slow
def test_short_noise_with_many_parameters_shows_no_excess(n_steps, n_units, n_states):
    rng = np.random.default_rng(0)
    draws = rng.integers(n_states, size=(3, n_steps, n_units))
    table = pd.concat(edge_table(KineticPotts().fit(noise), noise) for noise in draws)
    assert (table.p_value < 0.05).mean() <= 0.05
    assert not table.significant.any()


def test_the_intervals_of_pandas_are_states():
    cut = pd.DataFrame(STATES).apply(pd.cut, bins=[-1, 0, 1, 2])
    model = KineticPotts().fit(cut)
    assert model.states_.tolist() == ["(-1, 0]", "(0, 1]", "(1, 2]"]
    assert model.score(cut) == pytest.approx(KineticPotts().fit(STATES).score(STATES))


def test_likely_mistakes_are_named():
    rounded = np.random.default_rng(0).normal(size=(500, 3)).clip(-1.5, 1.5).round(1)
    with pytest.raises(ValueError, match="KBinsDiscretizer"):
        KineticPotts().fit(rounded)
    with pytest.warns(UserWarning, match="never saw, such as 'Yea'"):
        KineticPotts().fit(VOTES).score(VOTES.replace("yea", "Yea"))
    with pytest.raises(ValueError, match="fit it with method='likelihood'"):
        edge_table(KineticPotts(method="reflection").fit(VOTES), VOTES)


@pytest.mark.parametrize("n_states", [2, 3, 5])
@pytest.mark.parametrize("spread", [0.0, 0.7])
def test_people_who_differ_in_their_states_refute_the_model(n_states, spread):
    rng = np.random.default_rng(0)
    shares = special.softmax(rng.normal(0, spread, (30, n_states)), axis=1)
    people = [rng.choice(n_states, (80, 4), p=each) for each in shares]
    model = KineticPotts().fit(people)
    if spread:
        with pytest.warns(RefutedWarning, match="differ .* in their states"):
            assert edge_table(model, people, null="theoretical").attrs["refuted"]
    else:
        assert edge_table(model, people, null="theoretical").attrs["refuted"] is None


@pytest.mark.parametrize("seed", range(5))
def test_people_who_differ_only_in_the_commonest_rating_refute_the_model(seed):
    rng = np.random.default_rng(seed)
    shares = special.softmax(np.outer(rng.normal(0.5, 1, 30), [0, 1, 0]), axis=1)
    people = [rng.choice(3, (80, 5), p=each) for each in shares]
    with pytest.warns(RefutedWarning, match="in their states"):
        edge_table(KineticPotts().fit(people), people, null="theoretical")


def test_transitions_that_a_gap_touches_are_skipped():
    table = pd.DataFrame(make_kinetic_potts(1500, 4, n_states=3, random_state=0)[0])
    gappy = table.mask(np.random.default_rng(0).random(table.shape) < 0.05)
    model, expected = (KineticPotts(alpha=1).fit(each) for each in (gappy, gappy.dropna()))
    assert_allclose(model.state_coef_, expected.state_coef_, atol=1e-3)
    assert model.score(gappy) == pytest.approx(expected.score(gappy.dropna()), abs=1e-4)
    assert_allclose(model.predict_proba(gappy).sum(axis=2), 1)


def test_subjects_get_fields_of_their_own_as_with_two_states():
    spins, coef = subjects(np.random.default_rng(0), n_subjects=20, n_steps=300)
    model, binary = KineticPotts(alpha=0.25).fit(spins), MaximumLikelihood(alpha=1).fit(spins)
    assert_allclose(model.state_coef_[:, 1, :, 1], binary.coef_, atol=0.01)
    assert model.subject_intercept_.shape == (20, 12, 2)
    assert model.score(spins) == pytest.approx(binary.score(spins), abs=1e-3)
    strangers = spins.rename(index=lambda subject: subject + 100, level=0)
    assert model.score(strangers) == pytest.approx(binary.score(strangers), abs=5e-3)
    pooled = KineticPotts(subjects=False).fit(spins)
    assert np.std(pooled.state_coef_[:, 1, :, 1] - coef) > 2 * np.std(binary.coef_ - coef)


def test_the_approximate_z_follows_the_exact_one_on_uneven_states():
    intercept = np.random.default_rng(0).normal(0, 0.5, (8, 4))
    states, *_ = make_kinetic_potts(4000, 8, 4, density=0.4, intercept=intercept, random_state=0)
    states = np.array(states)
    states[:, 0] = np.minimum(states[:, 0], 1)
    states[:, 1] = 2
    states[:, 2] = np.where(np.arange(4000) % 3, states[:, 3], states[:, 2])
    model = KineticPotts()
    with pytest.warns(UserWarning, match="constant"):
        problem = PottsProblem(model._make_reader().for_fit(states, None, None))
    settings = model._settings()
    fit = solve(problem, settings)
    _, exact = assess_pairs(problem, fit.parameters, settings)
    assert (exact > 5).sum() > 10
    approximate = approximate_z(problem, fit, settings.ridge)
    # Far beyond any threshold, Wald's statistic and the likelihood ratio part ways.
    assert_allclose(approximate.clip(max=12), exact.clip(max=12), rtol=0.1, atol=0.3)


def test_the_penalty_predicts_as_well_from_the_approximate_z(monkeypatch):
    states, *_ = make_kinetic_potts(3000, 20, 3, density=0.1, random_state=0)
    train, test = states[:500], states[500:]
    exact, weak = (KineticPotts(alpha=alpha).fit(train).score(test) for alpha in (None, 1))
    monkeypatch.setattr(default_fit, "_MOST_EXACT_WORK", 0)
    assert abs(KineticPotts().fit(train).score(test) - exact) < 0.1 * (exact - weak)


@pytest.mark.parametrize(
    ("n_units", "n_states", "n_subjects"), [(30, 6, 0), (20, 3, 0), (12, 3, 30), (30, 4, 6)]
)
def test_the_default_finds_nothing_to_predict_in_short_noise(n_units, n_states, n_subjects):
    noise = pd.DataFrame(np.random.default_rng(0).integers(n_states, size=(600, n_units)))
    noise = noise.add_prefix("unit ")
    if n_subjects:
        noise["subject"] = np.arange(600) * n_subjects // 300
        noise = noise.set_index("subject")
    chosen, none = (KineticPotts(alpha=a).fit(noise[:300]).score(noise[300:]) for a in (None, 1e6))
    assert chosen > none - 0.01


@pytest.mark.parametrize("g", [0.3, 0.8, 1.5])
def test_the_chosen_penalty_is_the_true_precision_if_it_holds_for_every_pair(g, monkeypatch):
    monkeypatch.setattr(default_fit, "_clear_pairs", lambda *_: np.zeros((30, 30), bool))
    states, state_coef, _ = make_kinetic_potts(1500, 30, 3, g=g, random_state=0)
    # Four of a pair's nine couplings are free, since its rows and columns sum to zero.
    precision = 4 / 9 / (state_coef**2).mean()
    assert KineticPotts().fit(states).alpha_ == pytest.approx(precision, rel=0.3)


def test_the_subjects_of_one_unit_do_not_enter_the_ratios_of_another():
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(3), size=(20, 6)).repeat(50, axis=0)
    table = pd.DataFrame(rng.multinomial(1, shares).argmax(axis=2)).add_prefix("unit ")
    model = KineticPotts(alpha=1, subjects="subject")
    series = model._make_reader().for_fit(table.assign(subject=np.arange(1000) // 50), None, None)
    problem = PottsProblem(series)
    fit = with_one_penalty(problem, series, model._settings())
    _, z = assess_pairs(problem, fit.parameters, model._settings())
    assert z.max() < 4
