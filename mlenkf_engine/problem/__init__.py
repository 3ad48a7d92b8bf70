"""A job that has been admitted, as plain data: graphs for its expressions and arrays for its rows."""
