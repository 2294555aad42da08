"""The cone solvers that cvxpy reaches: their options, their calls, and Ctrl-C during those."""
