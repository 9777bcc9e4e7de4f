"""Run the pools, draw the figures, and fill their sections of docs/reproduction-figures.md."""

import argparse
import importlib
import re
from pathlib import Path

from experiments.paper.pools import Pools
from experiments.paper.sizes import SIZES

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "reproduction-figures.md"
SECTION = re.compile(r"<!-- (\w+) -->.*?<!-- end -->", re.DOTALL)


def main() -> None:
    names = SECTION.findall(PAGE.read_text(encoding="utf-8"))
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="standard")
    parser.add_argument("--pools", type=Path, default=ROOT / "pools", help="where runs are kept and resumed from")
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="FIGURE", help=", ".join(names))
    options = parser.parse_args()

    # The docs show the standard size; the others get a copy of the page beside their pools.
    pools = Pools(SIZES[options.size], options.pools)
    page = PAGE if options.size == "standard" else pools.folder / PAGE.name
    (page.parent / "figures").mkdir(parents=True, exist_ok=True)
    if not page.exists():
        page.write_text(SECTION.sub(r"<!-- \1 -->\n<!-- end -->", PAGE.read_text(encoding="utf-8")), encoding="utf-8")

    for name in options.only:
        report, picture = (
            importlib.import_module(f"experiments.paper.figures.{name}").report(pools),
            f"figures/{name}.png",
        )
        report.figure.savefig(page.parent / picture, dpi=90)
        before, _, rest = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->")
        section = f"<!-- {name} -->\n{report.markdown(picture)}\n\n{rest[rest.index('<!-- end -->') :]}"
        page.write_text(before + section, encoding="utf-8")
        print(f"{name}: {', '.join(finding.verdict for finding in report.findings if finding.verdict)}", flush=True)
    print(f"See {page}")


if __name__ == "__main__":
    main()
