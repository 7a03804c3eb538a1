"""Validated data: the rows, and beside them the bits, states or spikes. Nothing here guesses."""
