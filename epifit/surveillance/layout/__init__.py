"""Where a grid has its table, its header, and its columns of times and counts."""
