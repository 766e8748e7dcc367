"""The Open Inference Protocol: its wire format, and a model's inputs and outputs in it."""
