#!/usr/bin/env python3
"""Draws the ratios against etcd: tests/compare/run --json | tests/compare/chart.py > docs/performance.svg"""

import json
import math
import sys

WIDTH, LEFT, RIGHT, TOP, ROW = 720, 150, 50, 34, 28
LIKE_WITH_LIKE = ("linearizable", "serializable")


def text(x: float, y: float, words: str, anchor: str) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{words}</text>'


def line(x1: float, y1: float, x2: float, y2: float, colour: str) -> str:
    return f'<line x1="{x1:.0f}" y1="{y1:.0f}" x2="{x2:.0f}" y2="{y2:.0f}" stroke="{colour}"/>'


def main() -> None:
    cases = [json.loads(row) for row in sys.stdin if row.strip()]
    cases = [case for case in cases if case["against"].startswith("etcd")]
    if not cases:
        sys.exit("error: no cases on stdin; pipe `tests/compare/run --json` into this")
    most = math.ceil(max(case["spread"][1] for case in cases))
    unit, bottom = (WIDTH - LEFT - RIGHT) / most, TOP + ROW * len(cases)
    print(f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {bottom + 26}" font-family="sans-serif" font-size="13">')
    print('<rect width="100%" height="100%" fill="white"/>')
    print(text(LEFT, 20, "Requests a second, as a multiple of etcd's. Dark bars have etcd's guarantee.", "start"))
    for tick in range(most + 1):
        x = LEFT + tick * unit
        print(line(x, TOP, x, bottom, "#c33" if tick == 1 else "#ddd"))
        print(text(x, bottom + 16, "etcd" if tick == 1 else str(tick), "middle"))
    for number, case in enumerate(cases):
        y = TOP + ROW * (number + 0.5)
        colour = "#3572b0" if case["case"].startswith(LIKE_WITH_LIKE) else "#a9c9ea"
        least, greatest = (LEFT + ratio * unit for ratio in case["spread"])
        print(text(LEFT - 8, y + 4, case["case"], "end"))
        print(f'<rect x="{LEFT}" y="{y - 9:.0f}" width="{case["ratio"] * unit:.0f}" height="18" fill="{colour}"/>')
        print(line(least, y, greatest, y, "black"))
        print(text(greatest + 6, y + 4, f"{case['ratio']:.1f}", "start"))
    print("</svg>")


if __name__ == "__main__":
    main()
