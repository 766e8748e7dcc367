"""The public functions and `Model`, which take paths and DataFrames."""
