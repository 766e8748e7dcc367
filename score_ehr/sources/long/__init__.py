"""A long table: one row for each event, or for each patient and code with a count."""
