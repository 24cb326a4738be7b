"""`make docs`."""

from pathlib import Path

from sojourn.pipelines.manual.pages import current

for file, text in current(Path("docs")).items():
    file.write_text(text, "utf-8")
