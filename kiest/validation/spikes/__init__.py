"""Spike times: from the user's container to ``SpikeTrains``, and on to fine bins."""
