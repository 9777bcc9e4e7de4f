"""Run the examples of docs/gallery.md, and save the picture that each draws."""

import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

PAGE = Path(__file__).parents[1] / "docs/gallery.md"


def main() -> None:
    names: dict[str, Any] = {}
    for number, example in enumerate(re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)):
        exec(example, names)
        if plt.get_fignums():
            plt.savefig(PAGE.parent / f"figures/gallery_{number}.png", dpi=80)
            plt.close()


if __name__ == "__main__":
    main()
