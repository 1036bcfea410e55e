"""MkDocs hooks that make the built manual follow the repository.

The README's table of pages is the one table of contents, and the navigation is built from it. A
strict build fails if that table lacks a page, or names one that does not exist.

Links are written as paths in the repository. A few pages live outside `docs/`, where readers of a
repository expect them. These hooks add them to the manual, and redirect the links to and from them.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]

# The path in the repository, and the page in the manual.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "SECURITY.md": "security.md",
    "distsi_flower/site/README.md": "audit.md",
}

_CODE_OR_LINK = re.compile(
    r"^```.*?^```|\[(?P<text>[^\[\]]*)\]\((?P<path>[^()#:\s]+)(?P<anchor>#[^()\s]*)?\)",
    re.MULTILINE | re.DOTALL,
)

_CONTENTS = re.compile(
    r"^## The manual\n.*?^\|-.*?\n(?P<rows>(?:\|[^\n]*\n)+)", re.MULTILINE | re.DOTALL
)


def _page(path):
    """Return the manual's name for the page at this path in the repository."""
    return OUTSIDE.get(path, path.removeprefix("docs/"))


def on_config(config):
    """Build the navigation: a section for each row of the README's table, with its pages."""
    contents = _CONTENTS.search((ROOT / "README.md").read_text(encoding="utf-8"))
    if not contents:
        raise PluginError("README.md has no table of pages under the heading `## The manual`.")
    config.nav = [{"Overview": _page("README.md")}]
    for row in contents["rows"].splitlines():
        task, links = row.strip("| ").split(" | ")
        pages = [{link["text"]: _page(link["path"])} for link in _CODE_OR_LINK.finditer(links)]
        config.nav.append({task: pages})
    return config


def on_files(files, config):
    for path, page in OUTSIDE.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown, page, **_):
    name = page.file.src_uri
    source = next((path for path in OUTSIDE if OUTSIDE[path] == name), f"docs/{name}")

    def redirect(match):
        if not match["path"]:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match["path"]))
        if not (ROOT / target).exists():
            # Even if the manual has a page of that name, the link is broken in the repository.
            return f"[{match['text']}](not-in-the-repository/{target})"
        if target not in OUTSIDE and not target.startswith("docs/"):
            return match["text"]  # The manual holds no source files.
        relative = posixpath.relpath(_page(target), posixpath.dirname(name) or ".")
        return f"[{match['text']}]({relative}{match['anchor'] or ''})"

    return _CODE_OR_LINK.sub(redirect, markdown)
