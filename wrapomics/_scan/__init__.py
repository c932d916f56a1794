"""The analysis behind ``wrapomics scan``: prepare the values, flag them, test batches, and state the findings."""
