"""The Open Inference Protocol: its wire format, and how a model appears in it."""
