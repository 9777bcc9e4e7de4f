"""Run the examples of the manual's pages, or of those named, and save the pictures that they show."""

import re
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[1] / "docs"


def redraw(page: Path) -> None:
    """The picture of a page's example n, counted from 0, is figures/<page>_<n>.png."""
    text = page.read_text(encoding="utf-8")
    shown = [int(number) for number in re.findall(rf"figures/{page.stem}_(\d+)\.png", text)]
    examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    names: dict[str, Any] = {}
    for number, example in enumerate(examples[: max(shown, default=-1) + 1]):
        exec(example, names)
        if number in shown:
            plt.savefig(DOCS / f"figures/{page.stem}_{number}.png", dpi=80)
        plt.close("all")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for page in [DOCS / f"{name}.md" for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
            redraw(page)
