"""An order in which to visit points so that most moves are short."""

import numpy as np

from jaxevans.arrays import HostArray

_NEIGHBOURS = 8  # A point's edges in the spanning tree are sought among this many of its nearest neighbours.
_EVEN = 4  # A list whose longest move is within this factor of its usual one is a curve already.


def is_curve(points: HostArray) -> bool:
    moves = abs(np.diff(points))
    return bool(moves.max() <= _EVEN * np.median(moves))


def tour(coordinates: HostArray) -> HostArray:
    """A permutation of the points with these (points, dimensions) complex coordinates, whatever their units.

    It is the depth-first order of their minimum spanning tree.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree
    from scipy.spatial import KDTree

    count, points = len(coordinates), np.where(np.isfinite(coordinates), coordinates, 0)
    spreads = points.std(axis=0)
    points = np.ascontiguousarray(points / np.where(spreads > 0, spreads, 1)).view(float)
    # The given order joins the groups that are far from each other.
    ends = np.c_[KDTree(points).query(points, _NEIGHBOURS)[1], np.roll(np.arange(count), 1)]
    lengths = np.linalg.norm(points[:, None] - points[ends], axis=2) + np.finfo(float).tiny
    starts = np.repeat(np.arange(count), ends.shape[1])
    edges = starts.astype(np.int32), ends.ravel().astype(np.int32)  # SciPy 1.15 takes no wider indices.
    tree = minimum_spanning_tree(coo_array((lengths.ravel(), edges), (count, count)).tocsr())
    return depth_first_order(tree, 0, directed=False, return_predecessors=False)
