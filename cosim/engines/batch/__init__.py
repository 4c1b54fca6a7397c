"""A power flow that solves many samples at once, with their controls. OpenDSS audits it."""
