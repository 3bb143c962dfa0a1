"""The three ways to a model: `fit` from runs, `update` with more runs, and `train`, which can be traced."""
