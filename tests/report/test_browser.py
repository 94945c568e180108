"""The page in headless Chromium, on a phone, on a desktop and on paper."""

import json
import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from epifit.cli import app
from tests.support import strata_fits

PAGES = ["zimbabwe_page", "regional_page", pytest.param("noisy_page", marks=pytest.mark.slow)]
GROUPS = ["</script><u>young</u>", "'\"><img src=x onerror=alert(1)> & old"]
# Each figure is opened as a drawing, to find type that is too small, cut off or overlapping.
UNREADABLE = """() => {
    const faults = [];
    for (const image of document.images) {
        const bytes = Uint8Array.from(atob(image.currentSrc.split(",")[1]), c => c.charCodeAt(0));
        const source = new DOMParser().parseFromString(new TextDecoder().decode(bytes), "image/svg+xml");
        const svg = document.body.appendChild(source.documentElement);
        svg.style.position = "fixed";
        let last = null;
        const frame = svg.getBoundingClientRect(), scale = image.width / svg.viewBox.baseVal.width;
        for (const text of svg.querySelectorAll("text")) {
            const box = text.getBoundingClientRect();
            const cut = Math.max(frame.left - box.left, box.right - frame.right, frame.top - box.top,
                                 box.bottom - frame.bottom) > 2;
            const overlaps = last && box.top === last.top && box.left < last.right && box.right > last.left;
            last = box;
            if (cut || overlaps || parseFloat(getComputedStyle(text).fontSize) * scale < 11)
                faults.push(image.closest("figure").dataset.figure + ": " + text.textContent);
        }
        svg.remove();
    }
    return faults;
}"""


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser, request):
    def opened(name, width, height=800, **options):
        page, events = browser.new_page(viewport={"width": width, "height": height}, **options), []
        request.addfinalizer(page.close)
        address = request.getfixturevalue(name).as_uri()
        page.on("request", lambda r: r.url == address or r.url.startswith("data:") or events.append(r.url))
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(str(error)))
        page.goto(address, timeout=120_000)
        return page, events

    return opened


@pytest.mark.parametrize("width", [390, 1280])
@pytest.mark.parametrize("name", PAGES)
def test_the_page_is_offline_legible_and_no_wider_than_the_screen(visit, name, width):
    page, events = visit(name, width)
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    assert events == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(
        "document.images.length > 5 && [...document.images].every(image => image.naturalWidth)"
    )
    assert page.evaluate(UNREADABLE) == []
    # Where MathML is not laid out, a fraction's two parts stand side by side.
    above, below = (part.bounding_box() for part in page.locator("mfrac").first.locator("> *").all())
    assert above["y"] + above["height"] <= below["y"]


def test_the_first_screen_has_the_question_the_warning_and_the_answer(visit):
    for width, height, parts in ((1280, 800, 3), (390, 844, 2)):
        page, _ = visit("zimbabwe_page", width, height)
        headlines = page.locator(".part .answer").all()
        assert len(headlines) == 3
        for part in (page.locator(".question"), page.locator("#warning"), *headlines[:parts]):
            box = part.bounding_box()
            assert box["y"] + box["height"] <= height, part.inner_text()


def test_the_page_prints_whole(visit):
    page, events = visit("zimbabwe_page", 700)
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") <= 700
    assert page.evaluate("document.querySelector('details table').checkVisibility()")
    assert page.locator(".still table").is_visible() and not page.locator("input").first.is_visible()
    # A4, less its margins, is this many pixels high.
    first = page.locator("#answer").bounding_box()
    assert first["y"] + first["height"] <= (297 - 28) / 25.4 * 96
    assert page.locator("#answer figure").count() == 1
    assert 4 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 20
    assert events == []


def move(page, label, text):
    """Press the right arrow on a slider until it reads `text`."""
    slider = page.get_by_role("slider", name=label)
    slider.press("Home")
    for _ in range(40):
        if slider.get_attribute("aria-valuetext") == text:
            return
        slider.press("ArrowRight")
    raise AssertionError(f"{label} never reads {text}")


def numbers(text):
    return [float(found.replace(",", "")) for found in re.findall(r"\d[\d,.]*", text)]


def parameters(analysis):
    return pd.DataFrame({name: analysis.column(name) for name in (*analysis.model.parameters, "population")})


def analyze(model, draws, folder):
    """Return what `epifit analyze` makes of these draws."""
    draws.to_csv(folder / "draws.csv", index=False)
    arguments = ["analyze", model, "--draws", str(folder / "draws.csv"), "--json"]
    return json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).output)


@pytest.mark.parametrize("width", [390, 1280])
def test_each_slider_moves_by_keyboard_and_gives_what_analyze_does(visit, zimbabwe, tmp_path, width):
    page, events = visit("zimbabwe_page", width)
    draws, shown = parameters(zimbabwe.analysis), []

    def check(draws):
        found, texts = (
            analyze("carrier_vaccination", draws, tmp_path),
            page.locator("output").all_inner_texts(),
        )
        r_phi, (chance,), (doses,) = map(numbers, texts)
        expected = [found["summary"]["R_phi"][key] for key in ("median", "q025", "q975")]
        assert r_phi == pytest.approx(expected, abs=0.006)
        assert chance == pytest.approx(100 * found["probabilities"]["elimination"]["value"], abs=0.51)
        # Without infection, the doses go to the susceptible, who are (d + omega) / (phi + d + omega) of all.
        leaving = draws.d + draws.omega
        given = 365.25 * draws.phi * draws.A / draws.d * leaving / (draws.phi + leaving)
        assert doses == pytest.approx(np.median(given), rel=0.05)
        shown.append(tuple(texts))

    check(draws)
    move(page, "Vaccination coverage", "70%")
    draws["phi"] = np.median(draws.d + draws.omega) * 0.7 / 0.3
    check(draws)
    # The other sliders use 1,000 of the draws, so the same ones are analysed here.
    draws = parameters(zimbabwe._report_context.first_region.control.thinned)
    draws["phi"] = np.median(draws.d + draws.omega) * 0.7 / 0.3
    move(page, "Vaccine efficacy", "90%")
    draws["gamma"], draws["nu1"] = 0.1 * draws.beta, 0.1 * draws.lam
    check(draws)
    page.get_by_role("slider", name="Extra carrier control").press("ArrowRight")
    extra = page.get_by_role("slider", name="Extra carrier control").get_attribute("aria-valuetext")
    draws["s1"] += numbers(extra)[0]
    check(draws)
    assert len(set(shown)) == 4 and events == []


@pytest.mark.slow
def test_with_noise_the_sliders_start_at_the_headline_and_give_what_analyze_does(visit, noisy, tmp_path):
    page, events = visit("noisy_page", 390)
    rounded = noisy.summary["rounded"]
    assert page.locator("output").all_inner_texts()[:2] == [rounded["R_phi"], rounded["elimination"]]
    # R0 is about 1.5, so it is uncertain whether a third of the people are enough.
    move(page, "Vaccination coverage", "55%")
    move(page, "Vaccine efficacy", "60%")
    draws = parameters(noisy.analysis).assign(noise_sd=0.3, noise_memory=20)
    draws["phi"] = (draws.mu + draws.omega) * 0.33 / 0.67
    found = analyze("sir", draws, tmp_path)
    r_phi, (chance,), _ = map(numbers, page.locator("output").all_inner_texts())
    assert r_phi == pytest.approx(
        [found["summary"]["R_phi"][key] for key in ("median", "q025", "q975")], abs=0.006
    )
    assert 10 < chance < 90 and events == []
    assert chance == pytest.approx(100 * found["probabilities"]["elimination"]["value"], abs=1)


@pytest.fixture(scope="module")
def groups_page(tmp_path_factory):
    """The report of two groups whose names are markup, with counts and a factor for each."""
    counts = pd.DataFrame(
        {"group": np.repeat(GROUPS, 6), "day": [*range(7, 43, 7)] * 2, "cases": range(5, 17)}
    )
    fit = strata_fits.fit_of(
        40,
        model="sir",
        title=GROUPS[0],
        data={"file": counts, "age": "group", "count": "cases"},
        ages={
            "file": pd.DataFrame({"age": GROUPS, "population": [4e4, 6e4]}),
            "contacts": pd.DataFrame({"age": GROUPS, GROUPS[0]: [5, 2], GROUPS[1]: [3, 4]}),
            "scale": {"transmission": {GROUPS[1]: "0.8 to 1.2"}},
        },
        set={"life_expectancy": "60 years", "infectious_period": 5, "overdispersion": 0.1},
        priors={"R0": "1.1 to 1.3"},
    )
    return strata_fits.converged(fit).report(tmp_path_factory.mktemp("page") / "groups.html")


@pytest.mark.parametrize("width", [390, 1280])
def test_markup_in_the_names_of_groups_stays_text(visit, width):
    page, events = visit("groups_page", width)
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    move(page, "Vaccination coverage", "50%")
    assert page.title() == page.locator("h1").inner_text() == GROUPS[0]
    assert set(GROUPS) <= set(page.get_by_role("rowheader").all_inner_texts())
    assert page.locator("script").count() == 1 and page.locator("u, [onerror]").count() == 0
    assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width and events == []


def test_a_region_can_be_chosen_and_its_name_stays_text(visit, regional):
    page, events = visit("regional_page", 390)
    assert page.locator("option").all_inner_texts() == list(regional.regions)
    shown = []
    for number in range(2):
        page.get_by_label("Region").first.select_option(index=number)
        move(page, "Vaccination coverage", "50%")
        shown.append(page.locator("output:visible").all_inner_texts())
    # Half of 20,000 and of 50,000 people are kept vaccinated, and they live for 60 years.
    assert [texts[2] for texts in shown] == ["170", "420"]
    assert page.locator("script").count() == 1 and events == []


def test_without_scripts_a_table_stands_in_for_the_sliders(visit):
    page, events = visit("zimbabwe_page", 390, java_script_enabled=False)
    scripted, _ = visit("zimbabwe_page", 390)
    move(scripted, "Vaccination coverage", "70%")
    row = page.locator(".still tr", has=page.get_by_role("rowheader", name="70%"))
    assert row.locator("td").all_inner_texts() == scripted.locator("output").all_inner_texts()
    assert row.is_visible() and not page.locator("input").first.is_visible() and events == []
