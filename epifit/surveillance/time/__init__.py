"""Work out the period that each row covers, from its date, week or year."""
