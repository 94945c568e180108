"""From a table as published to one row of data for each time."""
