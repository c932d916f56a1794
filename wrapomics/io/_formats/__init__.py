"""The formats that are known by name."""
