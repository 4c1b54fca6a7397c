"""Islands of droop-controlled generators (Nogueira 2024)."""
