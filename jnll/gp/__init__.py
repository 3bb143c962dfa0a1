"""The warped Gaussian process of the default fit. It runs in float64, and docs/method.md has the equations.

To read it in order: `hyperparameters`, `warped_runs` and `likelihood` state the model. `sampler` draws hyperparameters,
`conditioning` turns each draw into a process, and `validation` holds runs out. `inference` joins those steps, and
`ensemble` predicts from their result.
"""
