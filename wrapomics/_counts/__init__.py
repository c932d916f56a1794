"""The wrapped correlation of the counts of single cells. docs/method.md describes it.

In this package a *cell* is a biological one, which is a row.
"""
