"""Leaving parts out of a report that would be too large to send by email."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

from epifit.report.sections.blocks import Block, BulletList, Chart, Section, Sliders
from epifit.report.tables import Table

MAX_BYTES = 3_000_000


def within_limit(
    render: Callable[[Sequence[Section]], str],
    sections: Sequence[Section],
    most_wanted: Collection[str],
) -> str:
    """Return the fullest page of these `sections` that has under `MAX_BYTES`, with a list of what it lacks.

    The figures that are named in `most_wanted` are kept longest.
    """
    page, lacking = render(sections), []
    for smaller, note in _reductions(sections, most_wanted):
        if len(page.encode()) < MAX_BYTES:
            break
        lacking.append(("", note))
        title = f"To keep this file under {MAX_BYTES / 1e6:g} MB, it does not have:"
        page = render([*smaller, Section("Left out", [BulletList(title, lacking)])])
    return page


def _reductions(
    sections: Sequence[Section], most_wanted: Collection[str]
) -> Iterator[tuple[Sequence[Section], str]]:
    """Yield ever smaller sections, each with a note on what it lacks that the one before had."""
    for name in _figures([section for section in sections if section.region], most_wanted):
        sections = [_without_figure(one, name) if one.region else one for one in sections]
        yield sections, f'Each region\'s figure “{name}”. Draw it with fit.plot("{name}", region=NAME).'
    sections = [_without_downloads(section) for section in sections]
    yield sections, "The tables' CSV files. summary.json has the estimates, and epifit forecast the forecast."
    if any(section.region for section in sections):
        sections = [section for section in sections if not section.region]
        yield sections, "The section of each region. Its results are under “regions” in summary.json."
    for name in _figures(sections, most_wanted):
        sections = [_without_figure(section, name) for section in sections]
        yield sections, f'The figure “{name}”. Draw it with fit.plot("{name}").'


def _figures(sections: Sequence[Section], most_wanted: Collection[str]) -> list[str]:
    """Return the names of the figures in the order in which to leave them out: the largest first."""
    sizes: Counter[str] = Counter()
    for chart in (block for section in sections for block in section.blocks if isinstance(block, Chart)):
        sizes[chart.name] += len(chart.images.narrow) + len(chart.images.wide)
    return sorted(sizes, key=lambda name: (name in most_wanted, -sizes[name]))


def _without_figure(section: Section, name: str) -> Section:
    kept = [block for block in section.blocks if not (isinstance(block, Chart) and block.name == name)]
    return replace(section, blocks=kept)


def _without_downloads(section: Section) -> Section:
    def stripped(block: Block) -> Block:
        if isinstance(block, Section):
            return _without_downloads(block)
        return replace(block, data=None) if isinstance(block, Table | Sliders) else block

    return replace(section, blocks=[stripped(block) for block in section.blocks])
