"""The steps of `JointNLL`: a `table` from the task, each `attempt` at a fit, its `revisions`, and the `outcome`."""
