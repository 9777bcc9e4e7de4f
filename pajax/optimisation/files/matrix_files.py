"""Instance files that hold a matrix: `.npy`, MatrixMarket, or rows of text."""

import io
import itertools
import os
import warnings

import numpy as np
import scipy

from pajax.geometry.lattices import MAX_SPINS
from pajax.optimisation.terms import MAX_TERMS, Terms, matrix_terms
from pajax.reading.columns import cells, selecting, separator_of
from pajax.reading.text import Line, Lines, is_number, is_title


def numpy_matrix(path: str | os.PathLike, data: bytes) -> Terms | None:
    if not data.startswith(np.lib.format.MAGIC_PREFIX):
        return None
    try:
        return matrix_terms(np.load(io.BytesIO(data), allow_pickle=False))
    except (ValueError, TypeError, EOFError, MemoryError) as error:
        raise ValueError(f"{os.fspath(path)} holds no whole matrix of numbers: {error}") from None


def matrix_market(banner: Line, lines: Lines) -> Terms:
    """SciPy reads the layout. The numbers are checked first, since it would take "1,5" for 1."""
    kind = banner.text.lower().replace(",", " ").split()[1:]
    if len(kind) != 4 or kind[2] not in ("real", "integer", "pattern") or kind[3] not in ("general", "symmetric"):
        raise banner.error("the matrix must be real, integer or a pattern, and general or symmetric")
    if not lines:
        raise banner.error("no size follows: the file is cut short")
    size, entries, sparse = lines[0], lines.part(slice(1, None)), kind[1] == "coordinate"
    size.expect(2 + sparse, "rows, columns and entries" if sparse else "rows and columns")
    rows, columns = (size.count(column, "the number of spins", MAX_SPINS) for column in (0, 1))
    whole = rows * columns if kind[3] == "general" else rows * (rows + 1) // 2
    count = size.count(2, "the number of terms", MAX_TERMS) if sparse else whole
    if count != len(entries):
        raise size.error(f"the header announces {count} entries, but {len(entries)} follow: is the file cut short?")

    sides = set()

    def clean(line: Line) -> str:
        line.expect(2 * sparse + (kind[2] != "pattern"), f"an entry of a {kind[2]} {kind[1]} matrix")
        sites = [line.count(column, "the site", rows) for column in range(2 * sparse)]
        if 0 in sites:
            raise line.error("MatrixMarket counts sites from 1")
        if sparse and kind[3] == "symmetric" and sites[0] != sites[1]:
            sides.add(sites[0] < sites[1])
        return " ".join(map(repr, [*sites, *map(line.number, range(len(sites), len(line.words)))]))

    head = [f"%%MatrixMarket {' '.join(kind).replace('integer', 'real')}", f"{rows} {columns}" + f" {count}" * sparse]
    text = io.BytesIO()
    text.writelines(f"{row}\n".encode() for row in itertools.chain(head, map(clean, entries)))
    if len(sides) > 1:
        _refuse_mirrored_entries(entries)
    try:
        text.seek(0)
        return matrix_terms(scipy.io.mmread(text), range(1, rows + 1))
    except ValueError as error:
        raise size.error(str(error)) from None


def _refuse_mirrored_entries(entries: Lines) -> None:
    first, second = np.fromiter(((line.number(0), line.number(1)) for line in entries), (np.int64, 2)).T
    mirrored = np.isin(first << 32 | second, second << 32 | first) & (first != second)
    if mirrored.any():
        raise entries[mirrored.argmax()].error(
            'a symmetric matrix lists one triangle, but this entry is in both: remove one, or call the matrix "general"'
        )


def _numbers(lines: Lines) -> np.ndarray:
    width = int(lines.widths[0])
    return np.fromiter(([line.number(column) for column in range(width)] for line in lines), (float, width), len(lines))


def _is_matrix(rows: Lines, format: str) -> bool:
    """Two or three rows could also be terms, which then go first unless they make no sense."""
    if len(rows) > 3:
        return True
    matrix = _numbers(rows)
    symmetric, triangular = (matrix == matrix.T).all(), not (np.tril(matrix, -1).any() and np.triu(matrix, 1).any())
    if symmetric and not matrix.diagonal().any():
        return True
    if ((matrix[:, :-1] < 0) | (matrix[:, :-1] % 1 > 0)).any():
        return symmetric or triangular or format == "qubo"
    if len(rows) == 3 and (symmetric or triangular):
        warnings.warn(
            f"{rows[0].path} is read as three terms i j value, but could be a 3x3 matrix. Put a line 'n 3' in front "
            "of terms for n spins, or pass a matrix to as_instance",
            stacklevel=2,
        )
    return False


def labelled_matrix(lines: Lines) -> tuple[Terms, Lines] | None:
    """Reads a matrix as pandas writes it: an empty corner, and the same labels along the top and down the side."""
    lines = lines.without_first(lambda line: line.text[0] in "#%")
    separator = separator_of(lines[0]) if lines else None
    if not separator or (names := cells(lines[0], separator))[0] or len(names) > len(lines):
        return None
    lines = lines.part(lines.mask(lambda line: line.text[0] not in "#%" or cells(line, separator)[0] in names))
    # A symmetric matrix with an empty first entry looks the same, but for its values.
    labels = len(set(names)) == len(names) and all(name.isdigit() or not is_number(name) for name in names)
    if not labels or [cells(line, separator)[0] for line in lines] != names:
        return None
    rows = lines.part(slice(1, None)).changed(selecting(lines[0], range(1, len(names))), len(names) - 1)
    return matrix_terms(_numbers(rows), [int(name) if name.isdecimal() else name for name in names[1:]]), lines


def text_matrix(lines: Lines, format: str) -> tuple[Terms, Lines] | None:
    """N rows of N numbers, alone or after a line with N or with 0 to N - 1."""
    lines = lines.without_first(is_title)
    if not lines or not all(map(is_number, lines[-1].words)):
        return None
    size = len(lines[-1].words)
    heads = [[str(size)], *([list(map(str, range(size)))] if size > 3 else [])]
    rows = lines.part(slice(1, None)) if len(lines) == size + 1 and lines[0].words in heads else lines
    if len(rows) == size > 1 and (rows.widths == size).all() and _is_matrix(rows, format):
        return matrix_terms(_numbers(rows)), lines
    return None
