"""Read matrices from an AnnData, write results to it, and read those back."""
