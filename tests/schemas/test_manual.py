import re
from pathlib import Path

from sojourn.models.registry import KINDS
from sojourn.schemas.tables.manual import page

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]


def anchors(file):
    headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_page_of_tables_is_current():
    assert (ROOT / "docs/reference/tables.md").read_text() == page(), "run `make docs`"


def test_every_link_leads_somewhere():
    broken = []
    for file in PAGES:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", file.read_text(), flags=re.DOTALL)
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = file.parent / path if path else file
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{file.name}: {path}#{anchor}")
    assert not broken


def test_the_index_of_models_lists_every_kind():
    index = (ROOT / "docs/reference/models.md").read_text()
    assert [kind for kind in KINDS if f"[`{kind}`](../methods/" not in index] == []
