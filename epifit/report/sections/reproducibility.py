"""The section with everything that is needed to reproduce the run."""

from collections.abc import Iterator

from epifit.report.context import ReportContext
from epifit.report.sections.blocks import Block, BulletList, Code, Section, notes


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the command, the seed, the library versions and the study file."""
    posterior = context.posterior
    draws = f"{posterior.size:,}"
    if not posterior.prior_only:
        draws += f" in {posterior.chains} chain{'s' * (posterior.chains > 1)}"
    facts = [
        ("Hash of the data, model and priors (SHA-256)", posterior.problem.inputs.digest()),
        ("Seed", str(posterior.seed)),
        ("Draws", draws),
        ("Versions", ", ".join(f"{name} {version}" for name, version in context.versions.items())),
    ]
    blocks: list[Block] = [
        "Run “epifit run workflow.toml” in the results folder. The same inputs, seed and versions give the "
        "same draws.",
        BulletList("", facts),
        *notes("How the data were read", posterior.problem.assumptions),
        Code("The study file", context.study_text),
    ]
    yield Section("Reproducing this run", blocks)
