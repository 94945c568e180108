"""The manual's pages on models say what the model files do."""

import re
from pathlib import Path

import pytest

import epifit
from epifit.models import builtin_names, load_structure
from epifit.models.symbolic.formulas import equations, reproduction_formulas

DOCS = Path(__file__).parents[2] / "docs"


def printed(model):
    return [line.text for line in (*equations(model), *reproduction_formulas(model).formulas)]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.S)


def test_the_malaria_example_has_the_numbers_that_the_page_gives(tmp_path):
    path = tmp_path / "malaria.toml"
    path.write_text(blocks("reference/model-files.md", "toml")[0], encoding="utf-8")
    found = epifit.analyze(path, {"population": 1000}).draws.iloc[0]
    assert [found.R0, found.type_R0] == pytest.approx([6.708, 45], abs=5e-4)


def test_the_example_file_gives_what_the_page_shows(tmp_path):
    path = tmp_path / "sirs.toml"
    path.write_text(blocks("guides/own-model.md", "toml")[0], encoding="utf-8")
    assert set(blocks("guides/own-model.md", "text")[0].splitlines()) <= set(printed(load_structure(path)))
    values = {"R0": 3, "gamma": 0.2, "omega": 0.01, "phi": [0.01, 0.03], "population": 1000}
    draws = epifit.analyze(path, values).draws
    assert draws["R_phi"].tolist() == pytest.approx([1.5, 0.75])
    assert draws["regime"].tolist() == ["endemic", "elimination"]
    assert draws["condition_herd_immunity"].tolist() == [False, True]


@pytest.mark.parametrize("name", builtin_names())
def test_a_models_page_has_its_equations_parameters_and_conditions(name):
    model = load_structure(name)
    page = (DOCS / "reference" / "models" / f"{name if model.file.reference else 'baselines'}.md").read_text(
        encoding="utf-8"
    )
    wanted = [*printed(model), *(f"`{key}`" for key in (*model.parameters, *model.conditions))]
    wanted += [f"{c.claim}{' **Refuted.**' * bool(c.refuted)} | {c.note}" for c in model.conditions.values()]
    assert [text for text in wanted if text not in page] == []
