"""Kinds of data, depths and logs."""
