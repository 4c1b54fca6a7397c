"""Reading and writing users' tables. Nothing here knows about power systems."""
