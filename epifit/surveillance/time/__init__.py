"""From dates, weeks and years to the period that each row covers."""
