"""How well a model works: folds, sampling designs, metrics, the report and its warnings."""
