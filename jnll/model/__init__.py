"""`Model`, and what it is made of: predictors, their predictive distribution, mixtures and diagnostics."""
