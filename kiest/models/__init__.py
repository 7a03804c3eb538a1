"""Models with given parameters: how they score data, simulate it, and fill its gaps."""
