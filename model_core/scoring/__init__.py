"""A fitted model (V, o, θ): how it scores a patient, and how it is stored."""
