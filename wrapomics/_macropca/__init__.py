"""Principal components that withstand outlying values and rows."""
