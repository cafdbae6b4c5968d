"""From each older format to the next. A migration knows keys only, and is never changed."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def as_array(value: Any) -> np.ndarray:
    """JSON as an array of bytes, which unlike the header has no limit on its size."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def _split_variogram(arrays: Arrays) -> None:
    """Format 1 kept the whole variogram in `anchor`. Its quadratic part is now apart."""
    at = "fitted.model.reference.manifold."
    share, anchor, basis, centroids, scales = (
        arrays[at + key].astype(float)
        for key in ("share", "anchor", "basis", "centroids", "length_scales")
    )
    centre = np.einsum("ak,akl->al", share, centroids)
    offsets = (centroids - centre[:, None]) / scales[:, None]
    squares = np.sum(offsets**2, axis=2)
    squares += np.sum(share * squares, axis=1, keepdims=True)
    typical, spread = np.sum(share * anchor, axis=1), np.sum(share * squares, axis=1)
    curvature = np.divide(typical, spread, out=np.zeros_like(typical), where=spread > 0)
    parts = {
        "curvature": curvature,
        "typical": typical,
        "centre": centre,
        "slopes": 2 * curvature[:, None, None] * (offsets.swapaxes(1, 2) @ basis),
        "anchor": anchor - curvature[:, None] * squares,
    }
    arrays |= {at + key: part.astype(np.float32) for key, part in parts.items()}


def _from_1(header: Header, arrays: Arrays) -> None:
    _split_variogram(arrays)
    arrays["assets"], arrays["learned"] = (
        as_array(header.pop("assets")),
        as_array(header.pop("learned")),
    )
    watch = header["metadata"].get("watch")
    if isinstance(watch, dict) and watch.keys() >= {"model", "seen"}:
        seen = watch.pop("seen")
        recent = [row for trail in seen.values() for row in trail["recent"]]
        arrays["attached.seen.assets"] = as_array(list(seen))
        arrays["attached.seen.floors"] = np.array([t["floor"] for t in seen.values()], np.int64)
        arrays["attached.seen.counts"] = np.array(
            [len(t["recent"]) for t in seen.values()], np.int64
        )
        arrays["attached.seen.recent"] = np.array(recent, np.int64).reshape(-1, 2)


# The first takes format 1 to format 2, and so on. Each changes its arguments in place.
MIGRATIONS: list[Callable[[Header, Arrays], None]] = [_from_1]
FORMAT = len(MIGRATIONS) + 1
