"""Every option, declared once. Checks, flags, help and docstrings come from here. No numpy."""
