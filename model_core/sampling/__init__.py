"""How charts are drawn for review, and how they are weighted to represent the cohort."""
