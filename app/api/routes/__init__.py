"""Each route reads its request, calls one operation or query, and shapes the answer."""
