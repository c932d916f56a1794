"""The cohort model, which finds outlying values and fills gaps. docs/method.md describes its steps.

Arrays here have variables in rows and samples in columns, and NaN marks a gap.
"""
