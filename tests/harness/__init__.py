"""Real servers, workers and databases for tests and benchmarks."""
