"""The assumptions that an answer must name, such as defaults that suit no disease in particular."""

from collections.abc import Iterator

from epifit.checks.bands import is_survey_alone
from epifit.errors import listed
from epifit.models import builtin_names
from epifit.models.values import Fixed, Prior
from epifit.problem.at_risk import TOTAL, at_risk_note
from epifit.problem.preset_defaults import perfect_vaccine_note
from epifit.problem.problem import Problem

_IMMUNE = "initial_immune"


def generic_assumptions(problem: Problem) -> Iterator[str]:
    """Yield sentences on who is at risk, contacts, a perfect vaccine, and generic periods and immunity."""
    structure = problem.structure
    if TOTAL in problem.variables:
        yield at_risk_note(problem.spec.doses is not None)
    if is_survey_alone(problem) and problem.spec.equilibrium_start:
        yield "The survey shows an endemic equilibrium, so the rates have been steady for a lifetime."
    if structure.ages:
        yield "The contacts between age groups are as given. No interval allows for error in them."
    if problem.coupled:
        yield "The pattern of contact between regions is as given. No interval allows for error in it."
    # The defaults of a user's own model are the user's choice.
    if structure.name not in builtin_names():
        return
    yield from perfect_vaccine_note(structure, problem.preset)
    defaults = {
        name: source
        for name, source in problem.sources.items()
        if name in structure.variables and isinstance(source, Fixed | Prior)
        if name not in problem.given and name not in problem.from_preset
    }
    periods = [
        f"{name.replace('_', ' ')} {source.text}"
        for name, source in defaults.items()
        if name.endswith("_period")
    ]
    if periods:
        yield (
            f"Generic periods, which may not suit this disease: {listed(periods)}. The results depend on "
            f"them, so give your own with --prior{' or --disease' * (not problem.preset)}."
        )
    if not structure.with_role("recovered"):
        yield "Nobody is immune from past infection, as this model has no such immunity."
    elif _IMMUNE in defaults and problem.constants.get(_IMMUNE) == 0 and not problem.spec.equilibrium_start:
        yield (
            "Nobody is immune from past infection at the start. If some were, R0 may be higher and "
            f"elimination harder, so give {_IMMUNE} with --prior."
        )
