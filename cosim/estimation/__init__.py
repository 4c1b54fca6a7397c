"""State estimators, and what can be said of their answers."""
