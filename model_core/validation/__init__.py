"""Cross-validation folds, performance metrics and their confidence intervals."""
