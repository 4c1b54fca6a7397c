"""What operators ask of solved hours, and the statistics of the answers."""
