"""A MkDocs hook that adds the pages from outside docs/: the README, the examples and the notebooks."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]
_LANGUAGES = {".py": "python", ".toml": "toml", ".m": "matlab"}


def on_files(files: Files, config: Any) -> Files:
    def add(name: str, content: str | bytes, inclusion: InclusionLevel = InclusionLevel.INCLUDED) -> None:
        files.append(File.generated(config, name, content=content, inclusion=inclusion))

    add("index.md", _read(ROOT / "README.md"))
    for name in "CONTRIBUTING.md", "examples/README.md":
        add(name, _read(ROOT / name))
    for file in (ROOT / "examples").iterdir():
        if file.suffix in _LANGUAGES:
            page = f"# {file.name}\n\n```{_LANGUAGES[file.suffix]}\n{_read(file)}```\n"
            add(f"examples/{file.name}.md", page, InclusionLevel.NOT_IN_NAV)
    for file in (ROOT / "examples/notebooks").glob("*.ipynb"):
        page, resources = MarkdownExporter().from_filename(str(file), {"unique_key": file.stem})
        add(f"examples/notebooks/{file.name}", _read(file))
        add(f"examples/notebooks/{file.stem}.md", f'{page}\n\n<a href="{file.name}">Download this notebook.</a>\n')
        for name, picture in resources["outputs"].items():
            add(f"examples/notebooks/{name}", picture)
    return files


def on_page_markdown(markdown: str, page: Any, **others: Any) -> str:
    # A narrow column must not part a mean from its interval.
    markdown = markdown.replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")
    return _with_site_links(markdown)


def _with_site_links(markdown: str) -> str:
    """Links are written for the repository. On the site, docs/ is the root, and every example is a page."""
    markdown = re.sub(r'(\]\(|src=")((?:\.\./)*)docs/', r"\1\2", markdown)
    markdown = re.sub(r"\]\(\.\./((?:\.\./)*(?:examples/|CONTRIBUTING))", r"](\1", markdown)
    markdown = re.sub(r"(\]\([^)]+)\.ipynb\)", r"\1.md)", markdown)
    return re.sub(r"(\]\([^):]+\.(?:py|toml|m))\)", r"\1.md)", markdown)


def _read(file: Path) -> str:
    return file.read_text(encoding="utf-8")
