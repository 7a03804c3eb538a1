"""What every layer stands on: compilation, vector lanes, workers, memory and extras."""
