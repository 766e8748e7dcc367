"""Background jobs (training and bulk scoring), and the processes that run tasks on a cohort."""
