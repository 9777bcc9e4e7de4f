"""`make notebooks`: run the notebooks, or those named, and store their outputs in them."""

import sys
from pathlib import Path

import nbclient
import nbformat


def main() -> None:
    for path in sorted(map(Path, sys.argv[1:])) or sorted(Path("notebooks").glob("*.ipynb")):
        notebook = nbclient.execute(nbformat.read(path, 4), timeout=3600, record_timing=False, cwd=str(path.parent))
        for cell in notebook.cells:
            if cell.cell_type == "code":  # progress bars go to standard error
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
