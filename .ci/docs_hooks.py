"""MkDocs hooks that add files from the repository's root to the site, without copies in docs/."""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
PAGE_BY_ROOT_FILE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "licence.md",
}
_LINK_TO_DOCS = re.compile(r"(?<=\]\()docs/")
_LINK_TO_ROOT_FILE = re.compile(
    rf"(?<=\]\()(?:\.\./)?({'|'.join(map(re.escape, PAGE_BY_ROOT_FILE))})(?=[#)])"
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, page in PAGE_BY_ROOT_FILE.items():
        text = (ROOT / name).read_text(encoding="utf-8")
        if not name.endswith(".md"):
            text = f"```text\n{text}\n```\n"
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Rewrite links between the root and docs/, because the site has all pages in one folder."""
    markdown = _LINK_TO_DOCS.sub("", markdown)
    return _LINK_TO_ROOT_FILE.sub(lambda link: PAGE_BY_ROOT_FILE[link[1]], markdown)
