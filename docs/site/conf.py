"""How Sphinx builds the manual as a site. `scripts/docs` runs it.

The source folder is the whole repository, so that a link which works in a Markdown file also works
in the site. The README is the front page, and its tables of pages make the sidebar.
"""

import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import mcsim

ROOT = Path(__file__).parents[2]
REFERENCE = ["studies", "plots", "series", "models", "commands"]


def linked_results() -> list[str]:
    """The stored results that the manual links to. The others would only clutter a search."""
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    return re.findall(r"\]\((?:\.\./)?(results/[^)#]*\.md)", text)


project = "mcsim"
release = mcsim.__version__
root_doc = "README"
include_patterns = ["README.md", "docs", "docs/*.md", "docs/site", "docs/site/*.rst"]
include_patterns += linked_results()
# Without this, Sphinx would look through every virtual environment and results folder.
exclude_patterns = [".*", "build", "tests", "results/[!rR]*"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
]

myst_heading_anchors = 4
# A stored table starts with a heading of the second level.
suppress_warnings = ["myst.header"]
# Flags such as --out must keep both of their hyphens.
smartquotes = False
highlight_language = "none"

default_role = "literal"
# Inherited members are shown, except for those of these built-in classes.
BUILT_IN = "object, dict, str, tuple, BaseException"
autodoc_default_options = {"members": True, "inherited-members": BUILT_IN}
autodoc_member_order = "bysource"
# The docstrings give the types in words.
autodoc_typehints = "none"
autosummary_generate = False
napoleon_google_docstring = False
# As a plain list, the attributes do not clash with the entries of the properties among them.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"mcsim {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = False
html_copy_source = False


def sidebar(readme: str) -> str:
    """A group of links for each table of pages in the README, and one for the reference."""
    tables = re.findall(r"(?m)^\| (.*) \| \|\n((?:\|.*\n)+)", readme)
    groups = {title: re.findall(r"(?m)^\| \[.*?\]\((.*?)\.md\)", rows) for title, rows in tables}
    groups["Functions and commands"] = [f"docs/site/{page}" for page in REFERENCE]
    return "".join(
        "\n".join(["", "```{toctree}", ":hidden:", f":caption: {title}", *pages, "```", ""])
        for title, pages in groups.items()
    )


def adapt_markdown(app: Sphinx, page: str, source: list[str]) -> None:
    """Add what Sphinx needs, and what would be noise to a reader of the plain Markdown."""
    text = re.sub(r'(?m)^```(\w+) title="(.*)"$', r"```{code-block} \1\n:caption: \2\n", source[0])
    if page == root_doc:
        text += sidebar(text)
    elif page.startswith("results/"):
        # Stored results are not in the sidebar, and a stored finding has no title of its own.
        title = "" if text.startswith("#") else f"# The finding of `{Path(page).parent.name}`\n\n"
        text = "---\norphan: true\n---\n" + title + text
    source[0] = text


def link_names(app: Sphinx, tree: nodes.document) -> None:
    """Make each name such as `mcsim.fit` a link to its entry in the reference, if it has one."""
    for code in list(tree.findall(nodes.literal)):
        is_link = isinstance(code.parent, nodes.reference | nodes.inline | pending_xref)
        if not is_link and (name := re.match(r"(?:help\()?(mcsim\.[\w.]+)", code.astext())):
            link = pending_xref(refdomain="py", reftype="obj", reftarget=name[1])
            code.replace_self(link)
            link += code


def add_index(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", adapt_markdown)
    app.connect("doctree-read", link_names)
    app.connect("build-finished", add_index)
