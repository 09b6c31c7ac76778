"""The union of several sources' inputs, where points that differ only by rounding are one."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ..arrays import ArrayLike, as_array
from ..errors import InputError

__all__ = ["align"]

_DEFAULT_SHARE_OF_SPAN = 1e-4


def align(
    inputs: Sequence[np.ndarray], tolerance: ArrayLike
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The union (n, p) of each source's distinct inputs, and each source's places in it.

    Points of different sources that agree within `tolerance` in every input become one point, at
    their mean. The default is 1e-4 of each input's span. It applies to a source only if it pairs
    off a quarter or more of the points that have no exact match, as rounding does and chance does
    not.
    """
    everything = np.concatenate(inputs)
    low, spans = everything.min(0), np.ptp(everything, axis=0)
    widths = (
        _DEFAULT_SHARE_OF_SPAN * spans if tolerance is None else as_array(tolerance, "tolerance")
    )
    if widths.shape not in ((), spans.shape) or not (np.isfinite(widths) & (widths >= 0)).all():
        raise InputError(
            f"tolerance={tolerance!r} must be a number ≥ 0 in the units of x, or one for each "
            "input."
        )
    widths = np.maximum(widths, 1e-14 * spans + 1e-300)
    anchors = (inputs[0] - low) / widths
    places = [np.arange(len(anchors))]
    for x in inputs[1:]:
        points = (x - low) / widths
        distance, nearest = KDTree(anchors).query(points, p=np.inf)
        # Two points of one source never merge: only the closer keeps the match.
        order = np.argsort(distance, kind="stable")
        matched = np.zeros(len(x), dtype=bool)
        matched[order[np.unique(nearest[order], return_index=True)[1]]] = True
        matched &= distance <= 1
        exact = matched & (distance < 1e-8)
        candidates = min(len(x), len(anchors)) - exact.sum()
        if tolerance is None and 4 * (matched & ~exact).sum() < candidates:
            matched = exact
        nearest[~matched] = len(anchors) + np.arange((~matched).sum())
        anchors = np.concatenate([anchors, points[~matched]])
        places.append(nearest)
    index = np.concatenate(places)
    first = everything[np.unique(index, return_index=True)[1]]
    offsets = np.stack([np.bincount(index, column) for column in (everything - first[index]).T], 1)
    return first + offsets / np.bincount(index)[:, None], places
