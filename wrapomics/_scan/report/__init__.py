"""Draw a finished scan as one HTML page. Nothing here is public, and nothing here computes a statistic."""
