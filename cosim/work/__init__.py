"""The work units that studies map over their workers, and the gathering of their results."""
