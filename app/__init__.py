"""The service around the library: storage, jobs, HTTP and the command line."""
