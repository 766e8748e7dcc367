"""Build the model of one phenotype from the latent model, the anchors and the labels."""
