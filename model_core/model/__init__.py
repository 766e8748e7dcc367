"""A fitted (V, o, θ), the two GVA problems that score a patient, and their compiled kernel."""
