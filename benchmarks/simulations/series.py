"""Binned series with known edges, most of which the kinetic Ising model does not describe.

Each function takes a generator of random numbers, and returns the data and the true couplings.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit


def sparse_couplings(rng, n_units, density=0.1):
    sizes = rng.uniform(0.08, 0.3, (n_units, n_units)) * rng.choice([-1, 1], (n_units, n_units))
    is_edge = (rng.random(sizes.shape) < density) & ~np.eye(n_units, dtype=bool)
    return sizes * is_edge + np.diag(rng.uniform(0, 0.3, n_units))


def wander(rng, n_steps, n_series, memory):
    """Return Gaussian series with a variance of 1, which forget their past in ``memory`` steps."""
    kept = np.exp(-1 / memory)
    series = rng.normal(size=(n_steps, n_series))
    for t in range(1, n_steps):
        series[t] = kept * series[t - 1] + np.sqrt(1 - kept**2) * series[t]
    return series


def run(rng, coef, fields, after_a_spike=()):
    """Return states as 0 and 1. A spike adds ``after_a_spike[k]`` to its own field k + 2 later."""
    fields = np.pad(fields, [(0, len(after_a_spike) + 2), (0, 0)])
    states = np.zeros((len(fields) - len(after_a_spike) - 2, len(coef)), np.int8)
    last = rng.integers(0, 2, len(coef))
    for t, draws in enumerate(rng.random(states.shape)):
        last = states[t] = draws < expit(2 * (fields[t] + coef @ (2 * last - 1)))
        fields[t + 2 : t + 2 + len(after_a_spike)] += np.outer(after_a_spike, last)
    return states


def sparse_and_long(rng):
    coef = sparse_couplings(rng, 20)
    return run(rng, coef, np.full((10_000, 20), -0.2)), coef


def dense_and_short(rng):
    coef = rng.normal(0, 1 / np.sqrt(20), (20, 20))
    return run(rng, coef, np.zeros((400, 20))), coef


def subjects(rng, n_subjects=30, n_steps=120, mood=0.0):
    coef, loadings = sparse_couplings(rng, 12), rng.normal(size=12)
    people = {}
    for person in range(n_subjects):
        trait = 0.4 * rng.normal() * loadings + 0.3 * rng.normal(size=12)
        fields = trait + mood * wander(rng, n_steps + 5, 1, 10)
        people[person] = pd.DataFrame(run(rng, coef, fields)[5:])
    return pd.concat(people, names=["subject", "time"]), coef


def shared_input(rng, memory, n_driven=20, strength=0.5):
    coef = sparse_couplings(rng, 20)
    loadings = rng.uniform(0.5, 1.5, 20) * (np.arange(20) < n_driven)
    return run(rng, coef, strength * loadings * wander(rng, 6000, 1, memory)), coef


def several_inputs(rng):
    coef = sparse_couplings(rng, 20)
    inputs = np.hstack([wander(rng, 6000, 1, memory) for memory in (0.5, 3, 50)])
    return run(rng, coef, inputs @ rng.normal(0, 0.3, (3, 20))), coef


def stimulus(rng):
    coef = sparse_couplings(rng, 16)
    response = wander(rng, 200, 2, 2) @ rng.normal(0, 0.45, (2, 16))
    return np.array([run(rng, coef, response) for _ in range(30)]), coef


def own_memory(rng, after_a_spike, field, drift=0.0):
    coef = sparse_couplings(rng, 16)
    fields = np.full((8000, 16), field) + (drift and drift * wander(rng, 8000, 1, 300))
    return run(rng, coef, fields, after_a_spike), coef


def symmetric_couplings(rng, n_units=12):
    coef = np.tril(sparse_couplings(rng, n_units, density=0.2), -1)
    return coef + coef.T


def drifting_equilibrium(rng, memory=300):
    """Return independent draws from an equilibrium whose fields drift, and each pair once."""
    coef, fields = symmetric_couplings(rng), 0.5 * wander(rng, 4000, 1, memory)[:, 0]
    spins = rng.choice([-1, 1], (len(fields), len(coef)))
    for unit in np.tile(range(len(coef)), 20):
        is_up = rng.random(len(spins)) < expit(2 * (fields + spins @ coef[unit]))
        spins[:, unit] = 2 * is_up - 1
    return spins, np.tril(coef)


def slow_updates(rng, drift=0.5, n_steps=40_000):
    """Return spins that are redrawn at a tenth of the steps, under symmetric couplings."""
    coef, fields = symmetric_couplings(rng), drift * wander(rng, n_steps, 1, n_steps / 10)
    thresholds = np.arctanh(rng.uniform(-1, 1, (n_steps, len(coef)))) - fields
    is_updated = rng.random(thresholds.shape) < 0.1
    spins = np.ones(thresholds.shape, np.int8)
    for t in range(1, n_steps):
        drawn = np.sign(coef @ spins[t - 1] - thresholds[t])
        spins[t] = np.where(is_updated[t], drawn, spins[t - 1])
    return spins, coef


def sluggish_units(rng, memory=4000, drift=0.6):
    """Return unconnected units that are redrawn at one step in twenty, under a shared drift."""
    drawn = rng.random((40_000, 8)) < expit(2 * drift * wander(rng, 40_000, 1, memory))
    last_updates = np.maximum.accumulate((rng.random(drawn.shape) < 0.05) * np.c_[:40_000])
    return np.take_along_axis(drawn, last_updates, axis=0), np.zeros((8, 8))


def persistent_panel(rng, n_waves):
    """Return 300 subjects who differ, and whose units act only on themselves."""
    fields, coef = rng.normal(0, 0.5, (300, 1)) + rng.normal(0, 0.3, (300, 6)), 0.5 * np.eye(6)
    people = [pd.DataFrame(run(rng, coef, np.tile(h, (15 + n_waves, 1)))[15:]) for h in fields]
    return pd.concat(dict(enumerate(people)), names=["subject", "time"]), coef


def short_noise(rng):
    return rng.integers(0, 2, (240, 80)), np.zeros((80, 80))


CASES = {
    "the model, sparse and long": sparse_and_long,
    "the model, dense and short": dense_and_short,
    "noise, 80 units by 240 steps": short_noise,
    "subjects that differ": subjects,
    "subjects whose moods drift": partial(subjects, mood=0.5),
    "600 subjects of 6 steps": partial(subjects, n_subjects=600, n_steps=6),
    "slow shared drift": partial(shared_input, memory=300),
    "a fast shared input": partial(shared_input, memory=2),
    "an input that 4 of 20 share": partial(shared_input, memory=3, n_driven=4, strength=0.7),
    "three shared inputs": several_inputs,
    "a repeated stimulus": stimulus,
    "units that burst": partial(own_memory, after_a_spike=0.4 * 0.85 ** np.arange(20), field=-1.1),
    "units that burst for long": partial(
        own_memory, after_a_spike=0.2 * 0.93 ** np.arange(40), field=-1.3
    ),
    "bursts under slow drift": partial(
        own_memory, after_a_spike=0.2 * 0.93 ** np.arange(40), field=-1.3, drift=0.15
    ),
    "refractory units": partial(
        own_memory, after_a_spike=[-1.5, -1, -0.5, 0, 0.4, 0.4], field=-0.2
    ),
}
