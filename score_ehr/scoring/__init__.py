"""A trained model, and what it returns for the patients of a request."""
