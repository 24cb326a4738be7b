"""A seeded simulation study of every kind on panels with known truths. It writes the manual's page on validation."""

import argparse
import sys
import time
import zlib
from pathlib import Path

import numpy as np

from validation import exits, imperfect, moves, times
from validation.cells import study

PAGE = """# Validation

`make validate` writes this page. It simulates {draws} samples from each world below, fits every model that applies, and
compares the estimates with the truth. It runs outside CI; `make validate DRAWS=1000` draws more.

A cell gives the coverage of the 95% interval, and after it the bias in standard deviations of the estimate. For a test
it gives the share of samples in which the true hypothesis stands at 5%. A cell is right if its coverage is within three
simulation errors of 95% ({reach:.1%}), and its bias within 0.2 and three such errors ({slack:.2f}). Any other cell
must warn in nine samples of ten, or be refused: the run fails if one is silently off. A blank means that the model's
assumptions exclude that world.
"""
SECTIONS = {
    "One spell a person": exits,
    "Repeated moves, with estimated attrition weights": moves,
    "Durations and recurrence times": times,
    "Imperfect panels": imperfect,
}


def text(cell):
    if (verdict := cell.verdict()) == "refused":
        return verdict
    bias, coverage, _ = cell.figures()
    figures = f"{coverage:.0%}" + ("" if np.isnan(bias) else f" {bias:+.1f}".replace("-0.0", "+0.0"))
    return figures if verdict == "right" else f"**{verdict}** {figures}"


def section(title, module, found):
    worlds = [world for world in module.WORLDS if world.name in found]
    names = dict.fromkeys(quantity.name for world in worlds for quantity in world.quantities)
    texts = [{cell.quantity.name: text(cell) for cell in found[world.name]} for world in worlds]
    lines = [
        f"## {title}",
        "",
        module.__doc__.strip(),
        "",
        *(f"- **{world.name}.** {world.about}" for world in worlds),
        "",
    ]
    lines += ["| | " + " | ".join(world.name for world in worlds) + " |", "|---" * (len(worlds) + 1) + "|"]
    return "\n".join(
        [*lines, *(f"| {name} | " + " | ".join(own.get(name, "") for own in texts) + " |" for name in names), ""]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", help="only these, by name")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--page", type=Path, help="where to write the page")
    given, parts, off = parser.parse_args(), [], 0
    for title, module in SECTIONS.items():
        found = {}
        for world in (world for world in module.WORLDS if world.name in (given.worlds or [world.name])):
            began = time.process_time()
            found[world.name] = study(world, given.draws, zlib.crc32(world.name.encode()))
            print(f"{world.name} ({time.process_time() - began:.0f} s)", flush=True)
            for cell in found[world.name]:
                said = cell.refusal or "".join(line for line, _ in cell.warnings.most_common(2) if line != "any")
                print(f"  {cell.quantity.name}: {text(cell)}  {said[:150] * (cell.verdict() != 'right')}", flush=True)
                off += cell.verdict() == "OFF"
        parts.append(section(title, module, found))
    if given.page:
        errors = {"reach": 3 * np.sqrt(0.95 * 0.05 / given.draws), "slack": 3 / np.sqrt(given.draws)}
        given.page.write_text("\n".join([PAGE.format(draws=given.draws, **errors), *parts]))
    sys.exit(f"{off} cells are silently off." if off else 0)


main()
