"""Tests for batch effects, and of the other columns of a sample sheet."""
