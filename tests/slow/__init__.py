"""Checks too long for every commit, run by `make soak` and `make test-image`."""
