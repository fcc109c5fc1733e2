"""The manual's examples run, and it names what the package has."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dtwin_jax as dt

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}
# `python` blocks run; `toml` blocks that name their file are written; `console` lines run.
BLOCK = re.compile(
    r"^```(python|console|toml(?=\n# \S+\.toml\n))\n(.*?)^```", re.MULTILINE | re.DOTALL
)


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if BLOCK.search(text)])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    namespace = {}
    for kind, code in BLOCK.findall(PAGES[name]):
        if kind == "python":
            exec(compile(code, name, "exec"), namespace)
        elif kind == "toml":
            Path(code.split()[1]).write_text(code, encoding="utf-8")
            dt.Model.from_file(code.split()[1])
        for line in re.findall(r"^\$ (.*)", code, re.MULTILINE) if kind == "console" else ():
            result = subprocess.run(line, shell=True, capture_output=True, text=True)
            assert result.returncode == 0, result.stderr


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        folder = ROOT if name == "README.md" else ROOT / "docs"
        for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+\.\w+)", text):
            assert (folder / target).exists(), f"{name} links to {target}"


def test_every_warning_has_its_remedy():
    source = "".join(
        path.read_text(encoding="utf-8") for path in (ROOT / "dtwin_jax").rglob("*.py")
    )
    raised = set(re.findall(r'Caveat\(\s*"(\w+)"', source))
    assert raised == set(re.findall(r"^\| `(\w+)` \|", PAGES["warnings.md"], re.MULTILINE))


def test_every_public_name_is_in_the_reference():
    assert [n for n in dt.__all__ if not re.search(rf"`(dt\.)?{n}\b", PAGES["interface.md"])] == []
