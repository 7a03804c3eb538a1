"""Synapses from the correlograms of spike trains. ``docs/methods.md`` states the model.

``network`` is the entry point, ``beliefs`` has what is assumed, and the other files are the steps.

1. ``counting`` fills the ``correlograms``, in which ``duplicates`` and ``holes`` measure lag 0.
2. ``prediction`` says what the other units and repeated trials would put in each correlogram.
3. ``shapes`` and ``roughness`` list what else a correlogram may hold.
4. ``weighing`` passes every pair through the ``screen``, and ``search`` then finds the explanations
   of the few ``pairs`` that remain, within the limits of ``plausibility``.
5. ``network_prior``, ``delays`` and ``cell_types`` learn what is common in the network, and
   ``odds`` finds the core of units that have synapses.
6. ``review`` looks again at the likely ``peaks``, for ``collisions`` and shared ``events``.
7. ``verdicts`` names the likeliest explanation of each pair, ``faults`` says which units to merge,
   and ``transmission`` measures each synapse.
8. ``causal`` fits the model that scores and simulates.
"""
