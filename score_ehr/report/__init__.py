"""A model's report: its schema, and its presentation as text and plots."""
