"""The model file, and the record of where a model came from."""
