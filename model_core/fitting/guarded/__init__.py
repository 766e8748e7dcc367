"""The default method. `fit` runs its stages, each of which has a module."""
