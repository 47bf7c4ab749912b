"""Rebuilds bgrasp_pyg/datasets/us_outlines.json from us-atlas.

npm pack us-atlas@3.0.1 && tar xf us-atlas-3.0.1.tgz
python scripts/make_us_outlines.py package/states-albers-10m.json
"""

import argparse
import json
from pathlib import Path

import numpy as np

OUTPUT = Path(__file__).parents[1] / "bgrasp_pyg" / "datasets" / "us_outlines.json"
# In the atlas's units, in which the country is 975 wide.
TOLERANCE = 0.9
SMALLEST_ISLAND = 12.0


def simplify(points: np.ndarray) -> np.ndarray:
    """Douglas-Peucker. It keeps an arc's ends, so neighbours still share their border."""
    if len(points) <= 2:
        return points
    chord, offsets = points[-1] - points[0], points - points[0]
    along = (offsets @ chord / max(chord @ chord, 1e-12)).clip(0, 1)
    distances = np.linalg.norm(offsets - along[:, None] * chord, axis=1)
    if distances.max() <= TOLERANCE:
        return points[[0, -1]]
    farthest = distances.argmax()
    return np.vstack([simplify(points[: farthest + 1])[:-1], simplify(points[farthest:])])


def area_and_centre(ring: np.ndarray) -> tuple[float, np.ndarray]:
    cross = ring[:-1, 0] * ring[1:, 1] - ring[1:, 0] * ring[:-1, 1]
    if cross.sum() == 0:
        return 0.0, ring.mean(0)
    return abs(cross.sum()) / 2, cross @ (ring[:-1] + ring[1:]) / (3 * cross.sum())


def main() -> None:
    parser = argparse.ArgumentParser(description="Rebuilds the US state outlines.")
    parser.add_argument("atlas", type=Path, help="states-albers-10m.json")
    atlas = json.loads(parser.parse_args().atlas.read_text())
    scale, shift = atlas["transform"]["scale"], atlas["transform"]["translate"]
    arcs = [simplify((np.cumsum(arc, axis=0) * scale + shift) * [1, -1]) for arc in atlas["arcs"]]

    outlines = {}
    for state in atlas["objects"]["states"]["geometries"]:
        polygons = state["arcs"] if state["type"] == "MultiPolygon" else [state["arcs"]]
        rings = [np.vstack([arcs[i] if i >= 0 else arcs[~i][::-1] for i in p[0]]) for p in polygons]
        rings.sort(key=lambda ring: -area_and_centre(ring)[0])
        kept = rings[:1] + [r for r in rings[1:] if area_and_centre(r)[0] >= SMALLEST_ISLAND]
        outlines[state["properties"]["name"]] = {
            "centre": area_and_centre(rings[0])[1].round(1).tolist(),
            "rings": [ring.round(1).tolist() for ring in kept],
        }
    OUTPUT.write_text(json.dumps(outlines, separators=(",", ":"), sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
