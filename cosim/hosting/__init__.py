"""Hosting capacity: a linear model finds the hours that bind, and OpenDSS solves them."""
