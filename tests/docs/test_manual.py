"""Run the code that the README, the manual, the course and the examples show."""

import os
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymc_spde as spde

# The chains here are cut short on purpose.
pytestmark = [pytest.mark.docs, pytest.mark.filterwarnings("ignore:The chains have not converged")]

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
DRAWS = int(os.environ.get("PYMC_SPDE_DRAWS", 100))
FENCE = re.compile(r"^```(?:python|\{code-cell\})\n(?::tags:.*\n)?((?s:.*?))^```$", re.MULTILINE)


def pages_with_code(folder):
    return [page for page in sorted(folder.glob("*.md")) if FENCE.search(page.read_text("utf-8"))]


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


def run_page(path, names):
    text = path.read_text("utf-8")
    blocks = list(FENCE.finditer(text))
    assert blocks
    for block in blocks:
        # The padding makes a traceback point at the page's own line.
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], str(path), "exec"), names)
    return names


@pytest.fixture(scope="module", autouse=True)
def short_runs():
    sample = spde.sample

    def short_sample(draws=DRAWS, **options):
        return sample(min(draws, DRAWS), **options | {"tune": DRAWS, "chains": 2, "cores": 1})

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYMC_SPDE_DRAWS", str(DRAWS))
        patch.setattr(spde, "sample", short_sample)
        yield


@pytest.fixture(autouse=True)
def clean_desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def first_model(short_runs):
    return run_page(DOCS / "first-model.md", {"__name__": "__main__"})


def test_readme_runs_as_it_stands_and_maps_the_terrain():
    names = run_page(ROOT / "README.md", {})
    heights = names["terrain"].ravel()
    assert (names["surface"]["mean"].values - heights).std() < heights.std() / 2


@each([page for page in pages_with_code(DOCS) if page.stem != "first-model"])
def test_page_carries_on_from_the_first_model(path, first_model):
    if (
        path.stem == "other-tools"
    ):  # Bambi holds PyMC back, so CI gives it an environment of its own
        pytest.importorskip("bambi")
    run_page(path, first_model | {"idata": first_model["idata"].copy()})


@each(pages_with_code(DOCS / "course"))
def test_lesson_runs_alone_and_draws(path):
    run_page(path, {"__name__": "__main__"})
    assert plt.get_fignums()


@each(sorted((ROOT / "examples").glob("*.py")))
def test_example_checks_its_fit_and_saves_a_figure(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert "Measured:" in capsys.readouterr().out
    assert plt.imread(f"{path.stem}.png").std() > 0
    assert (DOCS / "examples" / f"{path.stem}.md").exists()


@each([*pages_with_code(DOCS / "course"), *sorted((ROOT / "examples").glob("*.py"))])
def test_lesson_or_example_opens_as_a_notebook(path):
    notebook = pytest.importorskip("jupytext").read(path)
    pytest.importorskip("nbformat").validate(notebook)
    assert {cell.cell_type for cell in notebook.cells} == {"markdown", "code"}


def test_reference_lists_every_exported_name():
    text = "".join(page.read_text("utf-8") for page in (DOCS / "api").glob("*.md"))
    assert set(re.findall(r"auto\w+:: pymc_spde\.(\w+)", text)) == set(spde.__all__)
