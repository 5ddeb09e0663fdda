"""The manual's examples run as they stand."""

import re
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
