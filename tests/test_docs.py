"""Every example in the README and the docs runs, and every link leads somewhere."""

import argparse
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import robabc_jax as rabc
from robabc_jax.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Blocks of Python, and single lines of the shell."""
    text = page.read_text(encoding="utf-8")
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines())
        yield from [code] if language == "python" else filter(None, lines)


def runnable(page):
    return [each for each in examples(page) if isinstance(each, str) or each[0] == "robabc"]


@pytest.mark.slow_cases(
    "batches.md",
    "checks.md",
    "counts.md",
    "means.md",
    "methods.md",
    "models.md",
    "numpyro.md",
    "own_model.md",
    "repeated.md",
    "responses.md",
    "results.md",
    "tutorial.md",
)
@pytest.mark.parametrize("page", list(filter(runnable, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in runnable(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), namespace)
        else:
            assert main(example[1:]) == 0, example


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_the_commands_that_take_too_long_to_run_are_understood(monkeypatch):
    def parsed(parser, *arguments, parse=argparse.ArgumentParser.parse_args):
        parse(parser, *arguments)
        raise StopIteration

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parsed)
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    scripts = re.findall(r"python -m ((?:studies|benchmarks)\.[^`#\n]+)", text)
    for script, *arguments in map(shlex.split, scripts):
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        with pytest.raises(StopIteration):
            runpy.run_module(script, run_name="__main__")
    targets = set(re.findall(r"(?:`|^)make ([\w-]+)(?:`| *#|$)", text, re.MULTILINE))
    assert scripts and set() < targets <= set(
        re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    )
    notebooks = re.findall(r"notebooks/\w+\.ipynb", text)
    assert notebooks and all((ROOT / each).exists() for each in notebooks)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_exactly_what_is_exported():
    listed = re.findall(
        r"^\| `rabc\.(\w+)", (ROOT / "docs/reference.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(rabc.__all__)
    assert all(getattr(rabc, name).__doc__ for name in listed)
