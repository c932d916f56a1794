"""From records to a table: its header, its columns and its values."""
