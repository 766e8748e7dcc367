"""The report on a fitted model, and its evaluation and recalibration on new charts."""
