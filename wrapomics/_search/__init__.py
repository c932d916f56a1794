"""Find each variable's most correlated variables, exactly or approximately (section 5.4 of the paper).

For centred columns of length 1, |u - v|² = 2 - 2r. The largest |r| are therefore the nearest neighbours among the
columns and their negatives.
"""
