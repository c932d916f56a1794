"""Designs, and regression on them."""
