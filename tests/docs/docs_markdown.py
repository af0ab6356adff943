"""As much of Markdown as the checks need: fenced blocks, and the prose around them."""

from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

NumberedLine = tuple[int, str]


@dataclass
class Block:
    language: str
    line_before: str
    lines: list[NumberedLine] = field(default_factory=list)


@dataclass
class Page:
    prose: list[NumberedLine] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)


def read_page(path: Path) -> Page:
    page = Page()
    block = None
    for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1):
        is_fence = line.lstrip().startswith("```")
        if block is None and is_fence:
            block = Block(line.strip("` "), page.prose[-1][1] if page.prose else "")
            page.blocks.append(block)
        elif block is None:
            page.prose.append((number, line))
        elif is_fence:
            block = None
        else:
            block.lines.append((number, line))
    return page
