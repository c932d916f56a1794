"""From bytes to records and fields."""
