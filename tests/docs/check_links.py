#!/usr/bin/env python3
"""Checks that what README.md and docs/ point at is there: files, headings and Rust items."""

import re
import sys
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from urllib.parse import unquote

from docs_markdown import ROOT, read_page

LINK = re.compile(r"\[((?:`[^`]*`|[^][`])*)\]\(([^)\s]+)\)")
RUST_ITEM = re.compile(r"`(?:\w+::)*(\w+)`")
PATH_IN_CODE = re.compile(r"`((?:\.ci|clients|crates|deploy|docs|proto|tests)/[\w./-]*)`")


@cache
def anchors(path: Path) -> set[str]:
    """The names that GitHub gives a page's headings."""
    names = set()
    seen: Counter[str] = Counter()
    for _, line in read_page(path).prose:
        if heading := re.fullmatch(r"#+ (.*)", line):
            text = LINK.sub(r"\1", heading[1]).strip().lower()
            name = re.sub(r"[^\w -]", "", text).replace(" ", "-")
            names.add(f"{name}-{seen[name]}" if seen[name] else name)
            seen[name] += 1
    return names


def link_fault(page: Path, text: str, target: str) -> str | None:
    if re.match(r"[a-z]+:", target):
        return None
    file, _, anchor = unquote(target).partition("#")
    path = (page.parent / file).resolve() if file else page

    if not path.is_relative_to(ROOT) or not path.exists():
        return f"{target}: there is no such file in the repository"
    if anchor and path.suffix == ".md" and anchor not in anchors(path):
        return f"{target}: there is no such heading"
    if path.suffix == ".rs" and (item := RUST_ITEM.fullmatch(text)):
        definition = rf"\b(fn|struct|enum|trait) {item[1]}\b"
        if not re.search(definition, path.read_text(encoding="utf-8")):
            return f"{target} does not define {text}"
    return None


def faults(page: Path) -> Iterator[tuple[int, str]]:
    prose = read_page(page).prose

    # A link's text may run over the end of a line.
    text = "\n".join(line for _, line in prose)
    for link in LINK.finditer(text):
        if fault := link_fault(page, link[1], link[2]):
            yield prose[text.count("\n", 0, link.start())][0], fault

    # Other pages also name files that the reader is to make.
    if page.name == "contributing.md":
        for number, line in prose:
            for path in PATH_IN_CODE.findall(line):
                if not (ROOT / path).exists():
                    yield number, f"{path}: there is no such file in the repository"


def main() -> None:
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    pages = [page for page in pages if ".venv" not in page.parts[len(ROOT.parts) :]]
    found = [
        f"{page.relative_to(ROOT)}:{number}: {fault}"
        for page in pages
        for number, fault in faults(page)
    ]
    if found:
        sys.exit("\n".join(found))
    print(f"the links of {len(pages)} pages resolve")


if __name__ == "__main__":
    main()
