"""From spikes to synapses.

``correlograms`` counts lags, ``bank`` holds the shapes that a correlogram is made of, ``evidence``
weighs them for each pair, ``priors`` learns how common each is, ``indirect`` predicts what the
other synapses add, and ``infer`` runs these in turn. ``causal`` fits the model that predicts.
"""
