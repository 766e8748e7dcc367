"""What can be done, each with its audit. The API and the console both go through this."""
