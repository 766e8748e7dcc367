"""Compiled inner loops. They release the GIL, and run on the calling thread."""
