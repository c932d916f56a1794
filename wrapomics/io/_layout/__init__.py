"""The layout of a table: how it is resolved from evidence, and how the table is read by it."""
