"""For MkDocs: the README is the first page, and what a page links to outside docs/ gets a page of its own.

So the same links work on a Git host and in the built site.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parent.parent
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^\s)#]+")
_LANGUAGES = {".py": "python", ".pyx": "cython", ".pxd": "cython", ".sbatch": "bash"}
_LANGUAGES |= {".c": "c", ".h": "c", ".f90": "fortran"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    files.append(File.generated(config, "index.md", content=(_ROOT / "README.md").read_text("utf-8")))
    linked = {
        _target(page, link) for page in files.documentation_pages() for link in _LINK.findall(page.content_string)
    }
    for path in sorted(linked):
        # One that is missing stays a broken link, which MkDocs reports.
        if (uri := _uri(path)).startswith("source/") and (_ROOT / path).exists():
            files.append(File.generated(config, uri, content=f"# {path}\n\n{_listing(_ROOT / path)}"))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri.startswith("source/"):
        return markdown
    folder = posixpath.dirname(page.file.src_uri)
    return _LINK.sub(lambda link: posixpath.relpath(_uri(_target(page.file, link[0])), folder or "."), markdown)


def _target(page: File, link: str) -> str:
    """From the root of the repository."""
    folder = "" if page.src_uri == "index.md" else posixpath.join("docs", posixpath.dirname(page.src_uri))
    return posixpath.normpath(posixpath.join(folder, link))


def _uri(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return "index.md" if path == "README.md" else f"source/{path}.md"


def _listing(path: Path) -> str:
    if path.is_dir():
        return "".join(f"- `{it.name}`\n" for it in sorted(path.iterdir()) if it.is_file())
    return f"````{_LANGUAGES.get(path.suffix, 'text')}\n{path.read_text('utf-8')}````\n"
