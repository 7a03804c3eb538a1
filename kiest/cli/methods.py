"""The options that choose an estimator and prepare its data, for ``fit`` and ``compare``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from sklearn.base import BaseEstimator

import kiest
from kiest.cli.options import given_options, subjects_parameter
from kiest.preprocessing import BurstRemover

METHODS: dict[str, Callable[[], BaseEstimator]] = {
    "ml": kiest.MaximumLikelihood,
    "ml-cv": kiest.MaximumLikelihoodCV,
    "bayesian": kiest.BayesianIsing,
    "bayesian-sparse": partial(kiest.BayesianIsing, prior="sparse"),
    "decimation": kiest.Decimation,
    "nmf": kiest.NaiveMeanField,
    "tap": kiest.TAP,
    "exact-mf": kiest.ExactMeanField,
    "reflection": kiest.ExpectationReflection,
    "nonstationary": kiest.NonstationaryMaximumLikelihood,
    "nonstationary-mf": kiest.NonstationaryMeanField,
    "sho": kiest.AsyncSHO,
    "ave": kiest.AsyncAVE,
    "async-nmf": kiest.AsyncNaiveMeanField,
    "async-tap": kiest.AsyncTAP,
    "pseudo-likelihood": kiest.PseudoLikelihood,
    "boltzmann": partial(kiest.BoltzmannMachine, random_state=0),
    "equilibrium-mf": kiest.EquilibriumMeanField,
    "independent": kiest.IndependentSpins,
    "potts": kiest.KineticPotts,
}


def add_method_options(parser: ArgumentParser, methods: list[str], default: str) -> None:
    add = parser.add_argument
    add(
        "--method",
        choices=methods,
        default=default if default in methods else None,
        metavar="NAME",
        help=f"the estimator (default: {default}). ml is maximum likelihood, which suits most "
        "data, and ml-cv also chooses its --alpha. The manual's page 'Which estimator?' explains "
        f"the others, and says which can test edges. The choices are {', '.join(methods)}",
    )
    add(
        "--alpha",
        type=float,
        help="the pull of the couplings towards zero (default: 1 on ample data; the likelihoods "
        "choose a stronger one for short data)",
    )
    add(
        "--l1-ratio",
        type=float,
        metavar="X",
        help="0 shrinks all the couplings; 1 sets the weak ones to zero, and more of them the "
        "larger --alpha is (default: 0)",
    )
    add("--n-lags", type=int, metavar="N", help="how many past steps act (default: 1)")
    add("--n-basis", type=int, metavar="N", help="write a pair's lags as a sum of N smooth bumps")
    add(
        "--population",
        action="store_true",
        default=None,
        help="let each unit respond to the number of active units",
    )
    add(
        "--covariates",
        metavar="NAMES|FILE",
        help="inputs that are not units: columns such as speed,pos_*, or a second file",
    )
    add(
        "--covariate-lags",
        type=int,
        nargs="+",
        metavar="N",
        help="the delays of the covariates of spike times, in bins; include 0 to keep the "
        "undelayed copy (default: 0)",
    )
    add(
        "--subjects",
        nargs="?",
        const="subject",
        metavar="COLUMN|trials",
        help="the column of the subjects, who each get a baseline; trials if each trial or file is "
        "one, or none to pool them (default: the subjects that the file names)",
    )
    add(
        "--remove-bursts", action="store_true", default=None, help="cut out population bursts first"
    )


def without_bursts(data: Any, remover: BurstRemover) -> Any:
    """Return the calm stretches, and print what was cut."""
    calm: Any = remover.transform(data)
    if remover.threshold_ < 1:
        print(
            f"  Cut the steps in which over {remover.threshold_:.0%} of the units are active, and "
            f"{remover.aftermath_:,} steps after each. Of {data.n_rows:,} steps, "
            f"{calm.n_rows:,} are left."
        )
    else:
        print("  No population bursts were found.")
    return calm


def build_estimator(options: Namespace, data: Any, verbose: bool) -> BaseEstimator:
    """Return the estimator of ``--method``, with the parameters that the other flags set."""
    estimator = METHODS[options.method]()
    parameters = given_options(options, "alpha", "l1_ratio", "n_lags", "n_basis", "population")
    if options.subjects is not None:
        parameters["subjects"] = subjects_parameter(options)
    if data.covariates is not None:
        names = data.covariates.names
        has_names = data.names is not None and all(isinstance(name, str) for name in names)
        columns = names if has_names else data.covariates.indices
        parameters["covariates"] = columns.tolist()
    if options.method == "decimation" and parameters:
        # Decimation has none of these parameters. They belong to the estimator that it prunes.
        parameters = {"estimator": kiest.MaximumLikelihood().set_params(**parameters)}

    accepted = estimator.get_params()
    for name in parameters:
        if name not in accepted:
            raise ValueError(f"--method {options.method} takes no {name}=.")
    if "n_jobs" in accepted:
        parameters["n_jobs"] = options.n_jobs
    if "verbose" in accepted:
        parameters["verbose"] = verbose
    estimator.set_params(**parameters)
    return estimator
