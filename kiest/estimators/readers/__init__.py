"""The objects through which estimators read what users pass to ``fit`` and ``score``."""
