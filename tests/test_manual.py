"""The manual's examples run and print what it shows, and its links lead somewhere.

A block marked `sh` or `python` is run. A block marked `output` is what the example before it must print.
"""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
ONLY_SHOWN = ("console", "text", "json", "toml", "yaml", "math", "mermaid")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


class Block(NamedTuple):
    line: int
    language: str
    text: str


def blocks(page):
    """Yield the page's fenced blocks, without the indent of their fences."""
    text = page.read_text(encoding="utf-8")
    for block in FENCE.finditer(text):
        indent, language, content = block.groups()
        line = text.count("\n", 0, block.start(3)) + 1
        yield Block(line, language, re.sub(f"(?m)^{indent}", "", content))


def run_shell(block, page):
    """Return what the commands print, on both streams."""
    done = subprocess.run(
        ["sh", "-ec", block.text], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=120
    )
    assert done.returncode == 0, f"{page.name}, line {block.line}:\n{done.stdout}"
    return done.stdout


def run_python(block, page, names):
    """Return what the code prints. It is padded, so that a traceback gives the line of the page."""
    padded = "\n" * (block.line - 1) + block.text
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(padded, str(page), "exec"), names)
    return printed.getvalue()


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """The working folder, with a `tieline` on the path that is this interpreter's."""
    for name in ("bin", "work"):
        (tmp_path / name).mkdir()
    for name, arguments in (("tieline", "-m tieline"), ("python", "")):
        (tmp_path / "bin" / name).write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {arguments} "$@"\n')
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path / "work")


@each_page
@pytest.mark.slow
def test_the_examples_run_in_order(page, empty_folder):
    assert "```" not in prose(page), "a block is not closed, or has more than a language after its fence"
    names = {"__name__": "__main__"}
    printed = None
    for block in blocks(page):
        place = f"{page.name}, line {block.line}"
        if block.language == "sh":
            printed = run_shell(block, page)
        elif block.language == "python":
            printed = run_python(block, page, names)
        elif block.language == "output":
            assert printed == block.text, f"{place}: the example printed\n{printed}"
        else:
            assert block.language in ONLY_SHOWN, f"{place}: mark it sh or python to run, else one of {ONLY_SHOWN}"


@each_page
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
