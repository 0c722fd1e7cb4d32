"""Put the benchmarks' output into the manual: `python benchmarks/report.py RATIOS.json`."""

import json
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent.parent / "docs"
TARGETED = "3.11"  # the version that the targets are set for
CHARTED = {
    "switch": "Beside greenlet",
    "alternatives": "Beside the alternatives",
    "tasks": "Tasks",
    "net": "Sockets",
}


def rounded(number):
    return f"{number:,.0f}" if number >= 100 else f"{number:#.3g}"


def cell(row):
    unit = row["unit"].replace("us", "\N{MICRO SIGN}s")
    return f"**{rounded(row['ratio'])}** ({row['ours']:,.0f}\N{NO-BREAK SPACE}{unit})"


def twins(runs, row):
    """The same measurement in each run."""
    for rows in runs.values():
        [twin] = (r for r in rows if (r["work"], r["peer"]) == (row["work"], row["peer"]))
        yield twin


def table(runs, group):
    lines = [["Work", "Beside", "Target", *runs], ["---"] * (3 + len(runs))]
    for row in runs[TARGETED]:
        if row["group"] == group:
            target = str(row["limit"] or "")
            target += ", missed" if target and row["ratio"] > row["limit"] else ""
            lines.append([row["work"], row["peer"], target, *map(cell, twins(runs, row))])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def draw(runs, path):
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "stackful", "font.size": 9})
    timed = [row for row in runs[TARGETED] if row["unit"] == "ns"]
    groups = {title: [r for r in timed if r["group"] == key] for key, title in CHARTED.items()}
    heights = [len(rows) for rows in groups.values()]
    figure, panels = plt.subplots(
        len(groups), sharex=True, figsize=(8, 9), height_ratios=heights, layout="constrained"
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
        panel.set(xscale="log", xlim=(0.002, 100), ylim=(len(rows) - 0.4, -0.6))
        panel.set_title(title, loc="left", fontweight="bold")
    panels[-1].set_xticks([0.01, 0.1, 1, 10], ["0.01", "0.1", "1", "10"])
    panels[-1].set_xlabel(f"our time over the peer's, on {TARGETED}")
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def main(source):
    runs, page = json.loads(Path(source).read_text()), DOCS / "performance.md"
    text = re.sub(
        r"(<!-- table: (\w+) -->\n\n)(?:\|.*\n)*\n*",
        lambda marker: marker[1] + table(runs, marker[2]) + "\n",
        page.read_text("utf-8"),
    )
    page.write_text(text, "utf-8")
    draw(runs, DOCS / "ratios.svg")


if __name__ == "__main__":
    main(*sys.argv[1:])
