"""The checks of a fit with age groups, and the notes on what it assumes about them."""

from epifit.errors import InputError
from epifit.problem.problem import Problem

# The cost of the Gaussian filter grows with the cube of this.
MOST_STATES_WITH_NOISE = 16


def check_ages(problem: Problem) -> list[str]:
    """Return the notes on any age groups, or raise if the study asks for what they do not allow."""
    structure, ages = problem.structure, problem.structure.ages
    if not ages:
        return []
    each = len(structure.unstratified.hosts)
    if problem.noise and len(structure.hosts) > MOST_STATES_WITH_NOISE:
        raise InputError(
            f"With noise, {structure.name} can have at most {MOST_STATES_WITH_NOISE // each} age groups, and "
            f'here it has {len(ages.groups)}. Merge them, as with bands = ["0-4", "5-14", "15+"] under '
            "[ages], or set noise = false."
        )
    for name in sorted(problem.given & set(structure.unstratified.initials)):
        if structure.variables[name].formula != structure.unstratified.variables[name].formula:
            raise InputError(f"{name} follows from what is given by age under [ages]. Remove one of them.")
    if not ages.ageing.any():
        return []
    if ages.has_births.names <= problem.constants.keys() and not ages.has_births(problem.constants):
        return ["Nobody is born in this fit, so nobody ages: everyone stays in the same age group."]
    return [
        "Births enter the first age group, and people leave each group at the inverse of its width. The age "
        "structure drifts towards the one that the model's births and deaths imply, which the long-run "
        "analysis uses."
    ]
