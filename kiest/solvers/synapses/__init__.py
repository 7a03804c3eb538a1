"""Synapses from the correlograms of spike trains. ``docs/synapses.md`` states the model.

``network`` is the entry point, and the other files are its steps.

1. ``correlograms`` counts the lags between spikes.
2. ``prediction`` says what the other units and repeated trials would put in each correlogram.
3. ``shapes`` and ``roughness`` list what else a correlogram may hold.
4. ``weighing`` passes every pair through the ``screen``, and ``pairs`` then searches the
   explanations of the few that remain, with the three files of kernels.
5. ``network_prior``, ``delays`` and ``cell_types`` learn what is common in the network.
6. ``verdicts`` names the likeliest explanation of each pair.
7. ``causal`` fits the model that scores and simulates.
"""
