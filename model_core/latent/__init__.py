"""The latent factor model without the phenotype, and the EM algorithm that fits it."""
