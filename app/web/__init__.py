"""What the API and the console share of HTTP: who is calling, the limits, and errors."""
