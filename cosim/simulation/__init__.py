"""The time-step loop, controllers, indicators, Monte Carlo runs and records."""
