"""Deviating values and rows, by DetectDeviatingCells and FastDDC (section 5.4 of the paper).

Z holds robust z-scores, P their predictions and R standardised residuals. All three have variables in rows: Z has the
shape (d, padded n), with NaN in gaps and in the padding, and P and R have the shape (d, n).
"""
