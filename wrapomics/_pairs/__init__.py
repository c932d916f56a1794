"""Test every pair of variables, and list the most significant."""
