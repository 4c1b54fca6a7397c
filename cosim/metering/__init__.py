"""Meters, their readings, and what each reading should be for a given state."""
