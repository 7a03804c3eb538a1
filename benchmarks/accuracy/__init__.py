"""What the estimators find, on data whose truth is known and on real recordings."""
