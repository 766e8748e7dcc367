"""The library, with no server: cohorts in every format, a trained model and its file."""
