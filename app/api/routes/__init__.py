"""The API's routes. Each reads its request, calls one operation or query, and builds a response."""
