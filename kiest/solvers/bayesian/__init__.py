"""The posterior of the couplings by expectation propagation, with a prior learned from the data."""
