import ast
import re
from functools import cache

from sojourn.models.registry import KINDS
from sojourn.pipelines.manual.pages import COMMON, PART, current, sections
from sojourn.pipelines.study_keys.descriptions import keys_of
from support.manual import DOCS, PAGES, ROOT, text


@cache
def anchors(file):
    headings = re.findall(r"^#+ (.*)", text(file), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_generated_parts_are_current():
    assert [file.name for file, wanted in current(DOCS).items() if text(file) != wanted] == [], "run `make docs`"


def test_every_key_is_described_under_its_field_and_shown_on_a_page():
    parts = [part for page in PAGES for part in PART.findall(text(page))]
    assert sorted(names for what, names in parts if what == "kind") == sorted(KINDS)
    shown = {name for what, names in parts if what == "keys" for name in names.split()}
    assert set(COMMON) <= shown
    for name, section in sections().items():
        assert [key.name for key in keys_of(section) if not key.description] == [], name
        assert name in shown or "kind" in section.model_fields or not section.model_fields, name


def test_every_link_leads_somewhere():
    broken = []
    for file in PAGES:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", text(file), flags=re.DOTALL)
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = file.parent / path if path else file
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{file.name}: {path}#{anchor}")
    assert not broken


def test_every_page_that_the_source_names_exists():
    parts = ("schemas", "transforms", "models", "warehouse", "pipelines", "examples", "benchmarks")
    files = [file for part in parts for suffix in ("py", "sql", "toml") for file in (ROOT / part).rglob(f"*.{suffix}")]
    named = {page for file in files for page in re.findall(r"\bdocs/[\w/.-]+\.(?:md|json)", text(file))}
    assert named and [page for page in named if not (ROOT / page).exists()] == []


def test_the_site_lists_every_page():
    listed = set(re.findall(r"[\w/-]+\.md", text("site/mkdocs.yml")))
    assert listed == {"index.md", *(page.relative_to(DOCS).as_posix() for page in PAGES[1:])}


def test_every_kind_answers_a_question():
    assert [kind for kind in KINDS if f"[`{kind}`](" not in text("how-to/choose-a-model.md")] == []


@cache
def defined(path):
    nodes = list(ast.walk(ast.parse(text(ROOT / path))))
    assigned = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    return assigned | {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}


def test_the_papers_equations_are_where_the_manual_says():
    page = text("methods/papers.md")
    places = re.findall(r"`([\w/]+\.py)::(\w+)`", page)
    assert len(places) == 2 * page.count("<br>") > 0
    assert [f"{path}::{name}" for path, name in places if name not in defined(path)] == []
    scripts = {ROOT / path for path in re.findall(r"`([\w/]+\.R)`", page)}
    assert scripts == set(ROOT.glob("tests/models/**/reference.R"))
    assert scripts >= {figures.with_suffix(".R") for figures in ROOT.glob("tests/models/**/reference.json")}
