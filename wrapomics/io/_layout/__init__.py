"""From records to a table, once the role of each column is known."""
