"""A feeder and its cases: found, compiled and described."""
