"""Users' histories, read in stages: the layout, the clock, the units, and then the cleaning."""
