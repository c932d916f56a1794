"""Tables of no known format, whose layout is resolved from evidence."""
