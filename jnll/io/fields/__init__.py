"""Fields in files: the results of solvers, tables of points, and predictions for ParaView."""
