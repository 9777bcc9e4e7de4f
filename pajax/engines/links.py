"""The rows of a term as each site sees them. Both engines sweep by these tables."""

from typing import NamedTuple

import numpy as np

GHOST = -1  # pads a short row. It is a spin with the code 0, or a component of 1


class Links(NamedTuple):
    """A link joins a site to a row that holds it. They are sorted by the site."""

    starts: np.ndarray  # (sites + 1,): where each site's links begin
    rows: np.ndarray
    others: np.ndarray  # (links, k - 1): the row's other sites

    @classmethod
    def of_first(cls, sites: np.ndarray, rows: np.ndarray, count: int) -> "Links":
        """Links from rows `(n, k)`, each of which belongs to its first site."""
        order = np.argsort(sites[:, 0], kind="stable")[np.count_nonzero(sites[:, 0] == GHOST) :]
        starts = np.append(0, np.bincount(sites[order, 0], minlength=count).cumsum())
        return cls(starts, rows[order], sites[order, 1:])

    @classmethod
    def of_each(cls, sites: np.ndarray, count: int) -> "Links":
        """Each row of `(n, k)` gives a link to each of its sites."""
        columns = range(sites.shape[1])
        led = [sites[:, [column, *(other for other in columns if other != column)]] for column in columns]
        return cls.of_first(np.concatenate(led), np.tile(np.arange(len(sites)), len(columns)), count)

    @property
    def degrees(self) -> np.ndarray:
        return np.diff(self.starts)

    def only(self, chosen: np.ndarray) -> "Links":
        """The chosen links, without any columns that only the others filled."""
        others = self.others[chosen]
        width = (others != GHOST).sum(1).max(initial=1)
        return Links(np.append(0, chosen.cumsum())[self.starts], self.rows[chosen], others[:, :width])


def side_by_side(parts: list[np.ndarray]) -> np.ndarray:
    """Rows of any lengths as one table of at least two columns."""
    most = max([2, *(part.shape[1] for part in parts)])
    padded = [np.pad(part, ((0, 0), (0, most - part.shape[1])), constant_values=GHOST) for part in parts]
    return np.concatenate([np.zeros((0, most), np.int32), *padded])
