"""The truth engine. No other package imports opendssdirect."""
