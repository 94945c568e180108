"""Build a study's problem, and find before sampling the errors that would otherwise appear after it."""

import numpy as np

from epifit.allocation.allocate import check_allocation
from epifit.analysis import analyse_values
from epifit.analysis.coupled import check_size
from epifit.posterior.frozen_rates import reference_period
from epifit.problem.build import build_problem
from epifit.problem.problem import Inputs, Problem
from epifit.projection.validation import check_events, check_projections
from epifit.workflow.study.schema import Study
from epifit.workflow.study.serialise import detached_text


def build_checked_problem(study: Study, inputs: Inputs) -> Problem:
    """Return the problem, after checking its analysis, projections and allocation, and that it can be saved.

    Nothing is compiled.
    """
    problem = build_problem(inputs)
    reference_period(problem, problem.spec.analysis)
    if problem.coupled:
        check_size(problem.structure, len(problem.regions))
    if problem.spec.analysis.probabilities:
        for part in [problem.region(name) for name in problem.regions] or [problem]:
            _check_statements(part)
    check_projections(problem, study.forecast, study.scenarios)
    check_events(problem, study.events)
    if study.allocation:
        check_allocation(problem, study.allocation, study.forecast, study.events)
    detached_text(study, inputs)
    return problem


def _check_statements(problem: Problem) -> None:
    """Raise `InputError` if a statement whose probability is requested cannot be parsed.

    The names that a statement may use do not depend on the fitted values, so placeholder values serve.
    """
    values = dict.fromkeys(problem.sources, 0.5) | problem.constants
    analysis = analyse_values(problem.structure, values, state=np.ones(len(problem.structure.states)))
    for statement in problem.spec.analysis.probabilities:
        analysis.table.parse(statement)
