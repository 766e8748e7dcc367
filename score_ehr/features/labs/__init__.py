"""Lab values: their units, their scales, and the features and anchors that are made of them."""
