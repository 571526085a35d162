"""The manual's examples run, its links lead somewhere, and it names all that is public."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, expects

import ispac

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Fenced `python` and `sh` blocks are run. Long jobs are fenced as `bash`, and output as `text`."""
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def marked(page):
    return pytest.param(page, marks=[pytest.mark.slow] if page.stem in ("systems", "learning", "study") else [])


@expects("grating lobes", "barely lights")
@pytest.mark.renders
@pytest.mark.parametrize("page", [marked(page) for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_documented_examples_run(page, run):
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
            continue
        for line in code.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            arguments = [
                ROOT / word if word.endswith(".toml") and (ROOT / word).exists() else word for word in arguments
            ]
            assert program == "ispac" and run(*arguments)[0] == 0, line
    assert names or any(Path().iterdir())


@pytest.mark.parametrize("page", [*PAGES, ROOT / "models" / "README.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]+)', page.read_text())
    assert [target for target in targets if not Path(page.parent, target).exists()] == []


def test_every_scenario_key_is_documented():
    text = (ROOT / "docs" / "model.md").read_text()
    assert [key for key in ispac.Scenario.model_fields if f"`{key}`" not in text] == []


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: ispac\.(?:\w+\.)*(\w+)$", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE)
    assert set(ispac.__all__) <= set(listed)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").rglob("*.py")), ids=lambda script: script.name)
def test_examples_are_short_and_use_only_public_names(script):
    """.ci/check-install runs those beside the gallery from a wheel."""
    text = script.read_text()
    assert len(text.splitlines()) <= 40 and set(re.findall(r"^(?:from|import) (\S+)", text, re.M)) <= {"torch", "ispac"}
    assert set(re.findall(r"\bispac\.(\w+)", text)) <= set(ispac.__all__) and not re.search(r"\._[a-z]", text)


@expects("grating lobes", "barely lights", "Rayleigh distance", "larger than the range itself")
@pytest.mark.parametrize("script", sorted((ROOT / "examples" / "gallery").glob("*.py")), ids=lambda script: script.stem)
def test_the_gallery_runs_at_its_last_point(script, monkeypatch, tmp_path):
    def at_one_point(scenario, *, vary, count, **options):
        last = {key: values if key == "method" else values[-1:] for key, values in vary.items()}
        rows.extend(sweep(scenario, vary=last, count=1, seed=2, **options))

    sweep, rows = ispac.sweep, []
    monkeypatch.setattr(ispac, "sweep", at_one_point)
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert rows and all(row["feasible_share"] == 1 for row in rows)
    assert f"gallery/{script.name}" in (ROOT / "docs" / "gallery.md").read_text()
