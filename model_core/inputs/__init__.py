"""Check the arrays and options that callers pass, and convert them to the internal types."""
