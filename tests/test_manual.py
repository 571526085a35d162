"""The manual's examples run, its links lead somewhere, and it names all that is public."""

import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, expects

import ispac

STORED = ROOT / "tests" / "stored" / "v1"
LATER = ["ChannelFile", "redraw", "Draws", "Echoes", "beampattern", "draw", "loss", "response", "simulate"]
LATER += ["load_positions"]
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


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_examples_are_short_and_use_only_public_names(script):
    """.ci/check-install runs them from a wheel."""
    text = script.read_text()
    assert len(text.splitlines()) < 40 and set(re.findall(r"^(?:from|import) (\S+)", text, re.M)) == {"torch", "ispac"}
    assert set(re.findall(r"\bispac\.(\w+)", text)) <= set(ispac.__all__) and not re.search(r"\._[a-z]", text)
