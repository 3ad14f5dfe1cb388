import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import smc
from smc.tracking import GridMap, Laser

SHADES = np.array([[0, 254, 205], [254, 254, 60]], np.uint8)
CELLS = [[0, 0, 1], [1, 0, -1]]  # the image's last row comes first
YAML = "image: {image}\nresolution: 5e-2\norigin: [-1.0, 2, 0.0]\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"


def saved(folder, pixels=SHADES, image="map.pgm", more="", text=None, **options):
    Image.fromarray(pixels).save(folder / image)
    (folder / "map.yaml").write_text(text or YAML.format(image=image) + more, **options)
    return folder / "map.yaml"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"image": "my map é.png", "encoding": "utf-8"},
        {"encoding": "utf-8-sig", "newline": "\r\n"},
        {"encoding": "utf-16"},
        {"pixels": 255 - SHADES, "more": "negate: 1"},
        {"pixels": 255 - SHADES, "more": "negate: true  # as ROS 2 allows"},
        {"pixels": np.dstack([SHADES] * 3), "image": "map.bmp"},
        {"pixels": SHADES.astype(np.uint16) * 257, "image": "map.png"},
        {"pixels": np.array([[100, 0, 255], [0, 10, 70]], np.uint8), "more": "mode: raw"},
        {"pixels": np.dstack([SHADES * (SHADES != 205), (SHADES != 205) * np.uint8(255)]), "image": "map.png"},
    ],
)
def test_a_ros_map_reads_alike_however_it_was_saved(tmp_path, options):
    grid = GridMap.load(saved(tmp_path, **options))
    assert grid.cells.tolist() == CELLS and grid.resolution == 0.05 and grid.to_world(0, 0) == (-1, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (YAML.format(image="gone.pgm"), "missing: .*gone.pgm"),
        (YAML.format(image="/home/robot/map.pgm"), "write `image: map.pgm`"),
        (YAML.format(image="map.yaml"), "Cannot read the map's image"),
        ("image: map.pgm\norigin: [0, 0, 0]", "resolution"),
        (YAML.format(image="map.pgm").replace("5e-2", "0,05"), "resolution needs a number"),
        (YAML.format(image="map.pgm").replace("0.65", "65"), "occupied_thresh"),
        ("image: [", "not a map's YAML"),
        ("- a list", "not a map's YAML"),
        (YAML.format(image="!!python/object/apply:os.getcwd []"), "name of a file"),
    ],
)
def test_a_bad_ros_map_says_why(tmp_path, text, cause):
    with pytest.raises(smc.DataError, match=cause):
        GridMap.load(saved(tmp_path, text=text))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: GridMap([[0, 100]], 1), "1 .occupied."),
        (lambda: GridMap([0, 1], 1), "table"),
        (lambda: GridMap([[0]], 0), "resolution"),
        (lambda: GridMap([[0]], 1, (0, np.nan)), "origin"),
        (lambda: Laser(np.arange(-90, 90), 10), "radians"),
        (lambda: Laser([], 10), "angles"),
        (lambda: Laser([0], -1), "max_range"),
        (lambda: Laser([0], 10, "feld"), "field"),
    ],
)
def test_bad_parts_are_refused(make, cause):
    with pytest.raises(smc.SMCError, match=cause):
        make()


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6))
def test_a_ray_stops_where_it_first_enters_an_occupied_cell(seed):
    rng = np.random.default_rng(seed)
    grid = GridMap(rng.random((30, 40)) < 0.03, 0.25, rng.normal(size=3))
    laser = Laser(rng.uniform(-3, 3, 8), 6.0, mount=(0.2, -0.1, 0.5))
    pose = [*grid.to_world(*rng.uniform(5, 25, 2)), rng.uniform(-3, 3)]
    x, y, heading = laser.pose_on(pose)
    along = np.arange(0, 6, 2e-4)[:, None]
    column, row = grid.to_cells(x + along * np.cos(heading + laser.angles), y + along * np.sin(heading + laser.angles))
    hit = np.pad(grid.cells, 30)[np.floor(row).astype(int) + 30, np.floor(column).astype(int) + 30]
    expected = np.where(hit.any(0), along[hit.argmax(0), 0], 6.0)
    np.testing.assert_allclose(laser.simulate(grid, pose, noise=0), expected, atol=3e-4)
