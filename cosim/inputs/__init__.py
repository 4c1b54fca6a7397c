"""Open what a call names: the feeder and its cases, histories, meter plans and droop tables."""
