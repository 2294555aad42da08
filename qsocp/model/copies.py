"""A copy keeps the key of its original, so that a Solution answers for both. One problem cannot hold both."""

from collections.abc import Iterable, Sequence

from qsocp.errors import ModelError
from qsocp.model.bounds import Bound
from qsocp.model.constraints import Constraint
from qsocp.model.derived import parameters_behind, with_inputs
from qsocp.model.expression import Variable
from qsocp.model.objective import Objective
from qsocp.model.parameter import Parameter, parameters_of
from qsocp.model.term import Term


def refuse_copies(objective: Objective, constraints: Sequence[Constraint]) -> None:
    """Atoms are told apart only within one sum: a reweighted penalty may still be bounded as it was."""
    terms = [*(atom for _, atom in objective.summands), *constraints]
    variables = [variable for term in terms for variable in term.variables]
    _refuse_shared_keys(with_inputs(variables))
    in_multipliers = [p for multiplier, _ in objective.summands for p in parameters_of(multiplier)]
    _refuse_shared_keys(
        in_multipliers + [p for term in terms for p in term.parameters] + parameters_behind(variables)
    )
    _refuse_shared_keys(terms)
    for bound in constraints:
        if isinstance(bound, Bound):
            _refuse_shared_keys(atom for _, atom in bound.objective.summands)


def _refuse_shared_keys(parts: Iterable[Variable | Parameter | Term]) -> None:
    firsts: dict[str, Variable | Parameter | Term] = {}
    for part in parts:
        first = firsts.setdefault(part.key, part)
        if first is not part and not (isinstance(part, Term) and _has_same_attributes(first, part)):
            raise ModelError(
                f"the problem holds both {first} and a copy of it, made by copy, pickle or reweighting, "
                "and a solution could not tell them apart. Write the second one anew, "
                "or copy all the parts of the problem in one call"
            )


def _has_same_attributes(first: object, second: object) -> bool:
    return all(vars(second).get(name, value) is value for name, value in vars(first).items())
