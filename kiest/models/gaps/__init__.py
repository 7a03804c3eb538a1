"""Missing entries: predicting across them, and redrawing them."""
