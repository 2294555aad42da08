"""The exceptions and the warning that qsocp raises."""


class ModelError(ValueError):
    """A model that is not convex, or whose shapes or data are wrong."""


class SolverError(RuntimeError):
    """A solver that is missing, cannot take the model, or returned no point."""


class InfeasibleError(SolverError):
    """No point satisfies the constraints."""


class UnboundedError(SolverError):
    """The objective has no lower bound."""


class ConvergenceWarning(UserWarning):
    """A solve ended without evidence of optimality; `Solution.status` says why."""
