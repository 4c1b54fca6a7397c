"""Workers, here or on a cluster; progress; saved work."""
