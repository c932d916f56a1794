"""Robust Box-Cox and Yeo-Johnson transforms."""
