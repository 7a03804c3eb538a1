"""Each wrapper inside each other one gives a fit or a clear refusal."""

from itertools import product

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import kiest
from kiest.datasets import make_kinetic_ising, mask_at_random
from kiest.preprocessing import ActiveUnitSelector

WRAPPERS = {
    "em": lambda inner: kiest.MissingDataEM(inner, max_iter=3, random_state=0),
    "stopping": lambda inner: kiest.DiscrepancyStopping(inner),
    "hidden": lambda inner: kiest.HiddenUnits(inner, n_hidden=1, max_iter=3, random_state=0),
    "decimation": lambda inner: kiest.Decimation(inner),
    "window": lambda inner: kiest.MovingWindow(inner),
    "pipeline": lambda inner: make_pipeline(ActiveUnitSelector(), inner),
    "search": lambda inner: GridSearchCV(inner, [{}], cv=2, error_score="raise"),
}
SPINS = make_kinetic_ising(300, 3, g=0.5, random_state=0)[0]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("innermost", [kiest.MaximumLikelihood, kiest.KineticPotts])
@pytest.mark.parametrize(("outer", "inner"), list(product(WRAPPERS, repeat=2)))
def test_a_wrapper_in_a_wrapper(outer, inner, innermost, has_gaps):
    model = WRAPPERS[outer](WRAPPERS[inner](innermost()))
    spins = mask_at_random(SPINS, 0.05, random_state=0) if has_gaps else SPINS
    try:
        model.fit(spins)
    except ValueError as error:
        # NumPy's own errors are ValueErrors too, but name no estimator and no value.
        refusal = str(error)
        assert "missing" in refusal or any(name in refusal for name in kiest.__all__)
    else:
        assert np.isfinite(model.score(SPINS))
