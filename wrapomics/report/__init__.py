"""The analysis behind ``wrapomics scan``, and its report. Nothing here is public."""
