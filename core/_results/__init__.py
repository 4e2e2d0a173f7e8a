"""What a run measured: as it is stored, in a few figures, and by a short name."""
