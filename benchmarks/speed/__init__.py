"""Time and memory, as ratios to other libraries."""
