"""Read tables, cells and dates from every supported file format, and write results."""
