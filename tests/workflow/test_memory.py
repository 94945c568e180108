import gc
from dataclasses import replace

import numpy as np
import pytest

from epifit.workflow.batch.each import fit_task
from epifit.workflow.batch.job import Job
from epifit.workflow.batch.runner import as_finished
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import read_study

psutil = pytest.importorskip("psutil")


@pytest.mark.slow
def test_200_fits_in_one_process_do_not_grow_its_memory(studies, bare_report):
    study = read_study(studies.write())
    inputs, rng = load_inputs(study), np.random.default_rng(0)
    cases = inputs.series["data"][""]
    series = ({"data": {"": replace(cases, count=rng.poisson(cases.count))}} for _ in range(220))
    jobs = [Job("", fit_task, study, replace(inputs, series=own)) for own in series]
    resident = []
    for _, outcome in as_finished(jobs, None, None, lambda *_: None):
        assert not outcome.error
        if len(resident) % 20 == 19:
            gc.collect()
        resident.append(psutil.Process().memory_info().rss / 1e6)
    # Each fit holds over 5 MB, so keeping one in ten would pass this bound.
    assert resident[-1] - resident[19] < 100, resident[19::20]
