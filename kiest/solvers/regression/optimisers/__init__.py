"""The algorithms that minimise a penalised loss."""
