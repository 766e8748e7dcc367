"""Tables in every supported file format, read in batches of rows."""
