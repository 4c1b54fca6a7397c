"""A power flow that solves many samples abreast, with their controls. OpenDSS audits it."""
