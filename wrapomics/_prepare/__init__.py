"""Prepare a study for analysis, and relate prepared values to the original ones and to a reference."""
