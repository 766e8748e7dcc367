"""From the latent model, the anchors and the labels to a model of one phenotype."""
