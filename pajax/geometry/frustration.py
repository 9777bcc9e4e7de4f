"""Whether any state satisfies all bonds."""

import numpy as np
import scipy.sparse


def is_frustrated(edges: np.ndarray, couplings: np.ndarray, num_spins: int) -> bool:
    """Each site gets an up and a down node, which bonds join as they prefer. Frustration joins a site's two."""
    coupled = (couplings != 0) & (edges[:, 0] != edges[:, 1])
    first, second = 2 * edges[coupled, 0], 2 * edges[coupled, 1] + (couplings[coupled] < 0)
    ends = (np.append(first, first ^ 1), np.append(second, second ^ 1))
    doubled = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), (2 * num_spins,) * 2)
    parts = scipy.sparse.csgraph.connected_components(doubled, directed=False)[1]
    return bool((parts[::2] == parts[1::2]).any())
