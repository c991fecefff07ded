"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
ONLY_SHOWN = ("console", "text", "json", "toml", "yaml", "math", "mermaid")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(page):
    """Each as its first line's number, its language and its code."""
    text = page.read_text(encoding="utf-8")
    for block in FENCE.finditer(text):
        yield text.count("\n", 0, block.start(3)) + 1, block[2], re.sub(f"(?m)^{block[1]}", "", block[3])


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
def test_the_examples_run_in_order(page, empty_folder):
    assert "```" not in prose(page), "a block is not closed, or has more than a language after its fence"
    names = {"__name__": "__main__"}
    for line, language, code in examples(page):
        if language == "sh":
            done = subprocess.run(["sh", "-ec", code], capture_output=True, text=True, timeout=120)
            assert done.returncode == 0, f"{page.name}, line {line}:\n{done.stdout}{done.stderr}"
        elif language == "python":
            exec(compile("\n" * (line - 1) + code, str(page), "exec"), names)
        else:
            assert language in ONLY_SHOWN, f"{page.name}, line {line}: mark it sh or python to run, else {ONLY_SHOWN}"


@each_page
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
