"""The power-flow engines: OpenDSS, which is the truth, and a quicker one that it audits."""
