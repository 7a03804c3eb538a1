"""Simulated networks and recordings, whose true couplings are known."""

from kiest.datasets.couplings import make_couplings
from kiest.datasets.masking import mask_at_random
from kiest.datasets.potts import make_kinetic_potts
from kiest.datasets.recordings import (
    make_async_ising,
    make_equilibrium_ising,
    make_flip_events,
    make_kinetic_ising,
)
from kiest.datasets.spiking import make_spiking_network
from kiest.datasets.surrogates import make_surrogate

__all__ = [
    "make_async_ising",
    "make_couplings",
    "make_equilibrium_ising",
    "make_flip_events",
    "make_kinetic_ising",
    "make_kinetic_potts",
    "make_spiking_network",
    "make_surrogate",
    "mask_at_random",
]
