"""What uncertain inputs do to a model's outputs: their distribution, Sobol indices, and the chance of failure."""
