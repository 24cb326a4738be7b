"""Bring the README, and the files outside docs/ that pages link to, into the site; and let its search work offline."""

import json
import os
import re
from pathlib import Path

from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parents[1]
README = DOCS.parent / "README.md"
LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#\s]+")


def _address(file: Path) -> str:
    if file.is_relative_to(DOCS):
        return file.relative_to(DOCS).as_posix()
    return "index.md" if file == README else f"files/{file.relative_to(DOCS.parent).as_posix()}.md"


def on_files(files, config):
    def add(address, text):
        files.append(File.generated(config, address, content=text))

    pages = [README, *DOCS.rglob("*.md")]
    linked = {(page.parent / link).resolve() for page in pages for link in LINK.findall(page.read_text("utf-8"))}
    for file in sorted(linked - {README}):
        if file.is_file() and not file.is_relative_to(DOCS):
            language = file.suffix[1:] or "text"
            add(_address(file), f"# {file.relative_to(DOCS.parent)}\n\n```{language}\n{file.read_text('utf-8')}```\n")
    add("index.md", README.read_text("utf-8"))
    add("style.css", Path(__file__).with_name("style.css").read_text("utf-8"))
    return files


def on_page_markdown(markdown, page, **_):
    source = README if page.file.src_uri == "index.md" else DOCS / page.file.src_uri
    folder = Path(page.file.src_uri).parent
    return LINK.sub(lambda link: os.path.relpath(_address((source.parent / link[0]).resolve()), folder), markdown)


def on_post_build(config):
    """A page opened from disk may neither fetch the index nor start a worker from a file, so both become scripts.

    The theme's own plugin for this loads a script from the network.
    """
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", "utf-8")
    worker = json.dumps(next(site.glob("assets/javascripts/workers/search.*.js")).read_text("utf-8"))
    (site / "search/offline.js").write_text(
        'if (location.protocol === "file:") window.Worker = class extends Worker {\n'
        f"  constructor() {{ super(URL.createObjectURL(new Blob([{worker}]))) }}\n}}\n",
        "utf-8",
    )
