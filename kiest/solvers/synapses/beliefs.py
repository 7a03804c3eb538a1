"""What is believed of neurons and of spike sorting, before a recording is seen.

Most of these are only defaults, which give way to what the recording shows. Times are in
milliseconds. Where no source is named, the value is a judgement that was made with the benchmark's
recordings in view. ``python -m benchmarks.accuracy.beliefs`` halves and doubles each.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Beliefs:
    """The numbers that say something about neurons, and not about how they are computed."""

    # A spike needs about this long to cross a synapse and move its target. The fastest plain peaks
    # of the benchmark's probe have half risen by then.
    shortest_delay: float = 0.6
    # The shares of ordered pairs with each sign of synapse. Model networks often have 8 and 2 %
    # (Brunel, J. Comput. Neurosci. 2000), but recorded cells lie further apart.
    excitatory_share: float = 0.03
    inhibitory_share: float = 0.01
    # An effect that more pairs have is likelier to be background.
    most_connected: float = 0.3
    # The share of units that are inhibitory. It is a fifth in Brunel's networks, but such cells
    # fire more, and so are recorded more often.
    inhibitory_units: float = 0.3
    # Dale's law is kept soft, since an excitatory cell can inhibit through one that was not
    # recorded. The wrong sign keeps this share of its prior.
    against_dale: float = 0.03
    # So many synapses may have any delay, or any gain, whatever the others have.
    unusual_synapses: float = 0.05
    # An unrecorded cell takes this long to relay a spike, beyond the half rise of its input.
    relay_latency: float = 0.6
    # The share of pairs with a bump from shared input, and of peaks that come from shared events.
    bump_share: float = 0.1
    event_share: float = 0.02
    # Shared input changes a correlogram over about this time. Synchrony and ripples are faster, and
    # fade by a factor of e within the second.
    background_time: float = 15.0
    synchrony_reach: float = 3.0
    # A burst is over within this time.
    burst_duration: float = 250.0
    # No shape is exact, so a bin's rate is uncertain by this share.
    misfit: float = 0.03

    # Two units' spikes may be the same one if they are this close. SpikeInterface's
    # ``remove_redundant_units`` takes 0.4 ms.
    same_spike_within: float = 0.5
    # Units should be merged if the smaller one has this share of its spikes in common with the
    # other. A merge destroys two good units, and would not be worth it for a few spikes.
    share_to_merge: float = 0.05
    # A detector is blind after a spike: for 1.5 ms in Wave_clus (Chaure et al., J. Neurophysiol.
    # 2018). Any recording may have the first of these, and the second if other pairs show it.
    usual_dead_time: float = 2.1
    longest_dead_time: float = 3.0
    # Spikes that collide are lost or mistimed within this lag, as on the benchmark's tetrode.
    collision_reach: float = 3.5


BELIEFS = Beliefs()
