"""Histories, and synthetic days drawn from them."""
