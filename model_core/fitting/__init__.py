"""From a cohort to a model: EM, where it runs, and the two methods."""
