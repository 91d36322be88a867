"""The links in the manual, and the site that `scripts/docs` builds from it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import mcsim
from mcsim.cli.arguments import build_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BROKEN = ["gone.md", "README.md#gone-there", "#gone-here", "gone.png"]


def broken_links(page):
    """The links that would lead nowhere if the page were read as plain Markdown."""
    for link in re.findall(r"\]\((?!https://)([^)]*)\)", page.read_text(encoding="utf-8")):
        target, _, anchor = link.partition("#")
        path = page.parent / target if target else page
        if not path.exists() or (anchor and anchor not in anchors(path)):
            yield link


def anchors(page):
    text = re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))
    headings = re.findall(r"(?m)^#+ (.*)", text)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def build(source, site):
    pytest.importorskip("sphinx", reason="the site needs the extra `docs`")
    options = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs/site"]
    command = [sys.executable, "-m", "sphinx", *options, source, site]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture
def broken_readme():
    page = Path("source/README.md")
    page.parent.mkdir()
    links = [f"[text]({link})" for link in ["#title", "README.md#title", *BROKEN]]
    page.write_text("\n\n".join(["# Title", *links]), encoding="utf-8")
    return page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_a_broken_link_or_anchor_is_found(broken_readme):
    assert list(broken_links(broken_readme)) == BROKEN


@pytest.mark.slow
def test_a_broken_link_or_anchor_fails_the_build(broken_readme):
    done = build(broken_readme.parent, "site")
    assert done.returncode != 0
    complaints = [line for line in done.stderr.splitlines() if "xref_missing" in line]
    assert len(complaints) == len(BROKEN)
    assert all("gone" in line for line in complaints)


@pytest.mark.slow
def test_the_site_builds_with_the_whole_reference_and_needs_no_network():
    done = build(ROOT, "site")
    assert done.returncode == 0, done.stderr
    site = "".join(page.read_text(encoding="utf-8") for page in Path("site").rglob("*.html"))

    names = [name for name in mcsim.__all__ if name != "plots"]
    names += [f"plots.{name}" for name in mcsim.plots.__all__]
    names += ["Results.select", "Results.summary", "Fit.forecast", "Fit.ar", "ARMA.simulate"]
    assert [name for name in names if f'id="mcsim.{name}"' not in site] == []

    commands = Path("site/docs/site/commands.html").read_text(encoding="utf-8")
    for name, parser in build_parser()._subparsers._group_actions[0].choices.items():
        assert f"mcsim {name}" in commands
        assert set(re.findall(r"--[\w-]+", parser.format_usage())) <= set(
            re.findall(r"<kbd>(--[\w-]+)", commands)
        )

    assert "calibrated" in Path("site/searchindex.js").read_text(encoding="utf-8")
    assert Path("site/index.html").exists()
    assert not re.findall(r'<(?:script|link|img)[^>]* (?:src|href)="(?:https?:)?//', site)
