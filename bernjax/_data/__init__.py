"""The kinds of data, and the one intake of rows."""
