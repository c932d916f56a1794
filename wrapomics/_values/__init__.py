"""What the values of a table are, and the scale on which they are analysed."""
