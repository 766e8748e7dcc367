"""Checks that take too long for every commit. `make soak` and `make test-image` run them."""
