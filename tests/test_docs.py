"""The manual's examples run as they stand."""

import re
import runpy
import shlex

import pytest

from support import ROOT, cli, python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:python|sh)")], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("cobeam ")]
    results = [cli(*words, cwd=tmp_path) for words in commands if words[0] != "bench"]
    results += [python("-c", code, cwd=tmp_path) for code in blocks(page, "python")]
    assert [result.stderr for result in results if result.returncode] == []


def test_ci_calls_the_readmes_test_command():
    command = next(line for line in PAGES[0].read_text().splitlines() if "&& pytest" in line)
    assert command in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize("program", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_an_example_program_runs(program, tmp_path):
    result = python(program, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    rates = dict(re.findall(r"^(cobeam|RZF): ([\d.]+) bit/s/Hz$", result.stdout, re.MULTILINE))
    if program.name == "recording_to_report.py":  # against the clock, so its rate may be any
        assert len(rates) == 2 and (tmp_path / "my-site/report.html").exists()
    elif program.stem in ("own_precoder", "own_predictor", "own_scheduler"):
        figures = re.findall(r"^.+: ([\d.]+) \S+$", result.stdout, re.MULTILINE)
        assert len(figures) == 3 and min(map(float, figures)) > 0.5 * max(map(float, figures))
    else:
        assert float(rates["cobeam"]) > float(rates["RZF"]) > 0


def test_the_api_reference_is_current():
    page = runpy.run_path(ROOT / "docs/make_api.py")["page"]()
    assert (ROOT / "docs/api.md").read_text() == page, "run python docs/make_api.py"


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    def anchors(path):
        headings = re.findall(r"^#+ (.*)$", path.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    text = re.sub(r"```.*?```|`[^`\n]*`|\$[^$]*\$", "", page.read_text(), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"
