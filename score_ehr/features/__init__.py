"""Turn a cohort's codes and covariates into the columns of a model."""
