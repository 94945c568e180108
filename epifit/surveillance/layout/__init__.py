"""Find the table in a grid: its header, its data rows, and its columns of times and counts."""
