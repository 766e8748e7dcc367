"""The latent factor model without the phenotype, and the EM algorithm that fits it.

The latent model depends on no label and no anchor. `classifier` reuses the EM algorithm for the
two-class mixture, and passes its labels in.
"""
