"""The service around the statistics: files, storage, jobs, HTTP and the command line."""
