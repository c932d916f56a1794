"""Small statistics that several methods use."""
