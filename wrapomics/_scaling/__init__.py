"""Robust location and scale of each variable, and the transformed data (section 5.1 of the paper)."""
