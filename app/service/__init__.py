"""The service's operations, with their auditing. The API and the console both call them."""
