"""Read who meets whom: matrices of contacts or travel, coordinates, and populations by age."""
