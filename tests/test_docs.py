"""Every Python block of the manual runs, and every relative link leads somewhere."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page, text in PAGES.items() if BLOCK.search(text)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(BLOCK.findall(PAGES[page])), page.name, "exec"), {})


def test_the_readme_example_prints_what_it_says(capsys):
    (example,) = BLOCK.findall(PAGES[ROOT / "README.md"])
    exec(example, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*# (.*)", example)


@pytest.mark.skipif(os.name == "nt", reason="The guide is written for a POSIX shell.")
def test_the_guide_runs_and_finds_what_it_says(tmp_path):
    blocks = re.findall(r"^```sh\n(.*?)^```", PAGES[ROOT / "docs/guide.md"], re.M | re.S)
    script = f'shelljax() {{ "{sys.executable}" -m shelljax "$@"; }}\n' + "".join(blocks)
    said = subprocess.check_output(["sh", "-ec", script], cwd=tmp_path, text=True)
    events = [json.loads(line) for line in said.splitlines() if line.startswith("{")]
    told = {(e["event"], e["channels"][0]["channel"], e["resembles"]) for e in events}
    assert told >= {
        ("closed", "bearing_rms_1_mm_s", "loose bearing"),
        ("closed", "stator_winding_1_C", None),
        ("opened", "thrust_bearing_1_C", None),
    }


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page, text in PAGES.items()
        for link in re.findall(r"\]\((?!http|#)([^)#]+)", text)
    ]
    assert links
    assert [
        f"{page.name}: {link}" for page, link in links if not (page.parent / link).exists()
    ] == []
