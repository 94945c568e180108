"""A report that would be too large loses its least needed parts, and says which."""

import html
import re

import pytest

from epifit.report import page, render, size_limit


@pytest.fixture(scope="module")
def limited(regional):
    """Return a function that makes the regions' report under a limit. The figures are drawn only once."""
    given = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "within_limit", lambda *arguments: given.extend(arguments))
        render(regional._report_context)

    def report(limit):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(size_limit, "MAX_BYTES", limit)
            return size_limit.within_limit(*given)

    return report


def figures(text):
    return set(re.findall(r'data-figure="(\w+)"', text))


def test_a_report_under_the_limit_is_whole(limited, regional_page):
    whole = regional_page.read_text(encoding="utf-8")
    assert limited(len(whole.encode()) + 1) == whole and "Left out" not in whole


@pytest.mark.parametrize("part", [0.99, 0.6, 0.3, 0.15])
def test_a_larger_one_names_all_that_it_lacks_and_keeps_the_answer(limited, regional, part):
    whole = limited(1e9)
    limit = part * len(whole.encode())
    short = limited(limit)
    assert len(short.encode()) < limit
    listed = html.unescape(short[short.index("<h2>Left out") :])
    assert all(f'fit.plot("{name}"' in listed for name in figures(whole) - figures(short))
    assert ("text/csv" in short) != ("CSV files" in listed)
    last = html.escape(list(regional.regions)[-1])
    assert (f"<h2>{last}" in short) != ("The section of each region" in listed)
    assert re.findall('<p class="answer">.*', short) == re.findall('<p class="answer">.*', whole)
    assert part < 0.99 or figures(short) >= {"fit", "regions"}
