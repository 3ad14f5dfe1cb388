"""Tables of text: their layout, cells, columns and times."""
