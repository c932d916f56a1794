"""Write stores and tables, whole or not at all."""
