"""The default fit: candidates explain the runs, one score weighs them, and the model is their mixture.

To read it in order: `candidates` has the list, `attempt` fits the process under some assumptions, `held_out` scores
a candidate, and `stacking` weighs them. `fit` joins those steps, and `outcome` turns the result into a model.
"""
