"""The service built on the library: storage, jobs, HTTP and the command line."""
