"""Put the benchmarks' output into the manual: `python benchmarks/report.py RATIOS.json`."""

import json
import re
import sys
from collections import defaultdict
from operator import itemgetter
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent.parent / "docs"
CHARTED = {"jobs": "Real jobs", "alternatives": "Beside the alternatives"}
# Rows that only check that a cost stays flat, and those that are much like another.
LEFT_OUT = re.compile(
    r"1 GiB|memory (of 50,000|after)|under 500 frames|100 levels of yield_from|100,000 sleepers"
    r"|Semaphore|of 10 tail|of 3 values|prefetch=8|two arguments|among two"
    r"|among 100$|one of 50 tasks"
)


def rounded(number):
    return f"{number:,.0f}" if number >= 100 else f"{number:#.3g}"


def cells(rows):
    """The ratio on each Python, and our own cost on the first."""
    first, *others = (f"**{rounded(row['ratio'])}**" for row in rows)
    unit = rows[0]["unit"].replace("us", "\N{MICRO SIGN}s")
    return [f"{first} ({rows[0]['ours']:,.0f}\N{NO-BREAK SPACE}{unit})", *others]


def table(runs, groups):
    """The rows of some benchmark files. Where the fastest peer differs by Python, name both."""
    by_work = defaultdict(lambda: defaultdict(list))
    for group in groups:
        for version, rows in runs.items():
            for row in rows:
                if row["group"] == group and row["shown"] and not LEFT_OUT.search(row["work"]):
                    by_work[group, row["work"]][version].append(row)
    lines = [["Work", "Beside", *runs], ["---"] * (2 + len(runs))]
    for (_, work), versions in by_work.items():
        in_order = [sorted(rows, key=itemgetter("peer")) for rows in versions.values()]
        for same in zip(*in_order, strict=True):
            peers = " or ".join(dict.fromkeys(row["peer"] for row in same))
            lines.append([work, peers, *cells(same)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def draw(version, rows, path):
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "stackful", "font.size": 9})
    groups = {title: [r for r in rows if r["group"] == key] for key, title in CHARTED.items()}
    heights = [len(rows) for rows in groups.values()]
    figure, panels = plt.subplots(
        len(groups), sharex=True, figsize=(8, 4.5), height_ratios=heights, layout="constrained"
    )
    for panel, (title, rows) in zip(panels, groups.items(), strict=True):
        ratios = [row["ratio"] for row in rows]
        bars = panel.barh(
            [f"{row['work']} / {row['peer']}" for row in rows],
            [ratio - 1 for ratio in ratios],
            left=1,
            color=["#2a7ab0" if ratio <= 1 else "#d9822b" for ratio in ratios],
        )
        panel.bar_label(bars, [rounded(ratio) for ratio in ratios], padding=3)
        panel.axvline(1, color="black", linewidth=0.8)
        panel.set(xscale="log", xlim=(0.0005, 200), ylim=(len(rows) - 0.4, -0.6))
        panel.set_title(title, loc="left", fontweight="bold")
    panels[-1].set_xticks([0.01, 0.1, 1, 10], ["0.01", "0.1", "1", "10"])
    panels[-1].set_xlabel(f"our time over the peer's, on {version}")
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def main(source):
    runs, page = json.loads(Path(source).read_text()), DOCS / "performance.md"
    runs = dict(sorted(runs.items(), reverse=True))
    text = re.sub(
        r"(<!-- table: ([\w ]+) -->\n\n)(?:\|.*\n)*\n*",
        lambda marker: marker[1] + table(runs, marker[2].split()) + "\n",
        page.read_text("utf-8"),
    )
    page.write_text(text, "utf-8")
    draw(*next(iter(runs.items())), DOCS / "ratios.svg")


if __name__ == "__main__":
    main(*sys.argv[1:])
