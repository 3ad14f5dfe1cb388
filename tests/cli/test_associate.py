"""`smc associate`, on positions and on boxes."""

import io

import numpy as np
import pandas as pd
import pytest

from benchmarks.harbor_links import judge, untagged
from benchmarks.scenes import Field, score

pytestmark = pytest.mark.slow

TRUTH, SCANS = Field(5, 0.05, 0.9, 3, n_scans=20).simulate(1)
POINTS = pd.concat(pd.DataFrame(scan, columns=["x", "y"]).assign(frame=k) for k, scan in enumerate(SCANS))


def by_scan(table, columns=("x", "y")):
    return [
        dict(zip((now := table[table.time == k]).id, now[list(columns)].to_numpy(), strict=True)) for k in range(20)
    ]


def test_positions_are_linked_with_no_settings_in_any_order(command, tmp_path):
    done = command("associate - --plot tracks.png", POINTS.to_csv(index=False))
    error, switches = score(TRUTH, by_scan(done.table))
    assert error < 12 and switches == 0 and 4 < done.figure("has sd ") < 6
    assert done.table.merge(POINTS, left_on=["detected_x"], right_on=["x"]).shape[0] > 0.8 * len(done.table)
    assert (tmp_path / "tracks.png").stat().st_size > 10_000
    assert command("associate -", POINTS[::-1].to_csv(index=False, sep=";", decimal=",")).out == done.out


def test_online_uses_only_the_past(command):
    whole, part = (
        command("associate - --online", rows.to_csv(index=False)).table for rows in (POINTS, POINTS[POINTS.frame < 12])
    )
    pd.testing.assert_frame_equal(whole[whole.time < 12], part)
    assert score(TRUTH[10:], by_scan(whole)[10:])[0] < 25


def test_ships_that_report_by_their_own_clocks(command):
    reports = untagged(hours=(2, 4))[:300]
    done = command("associate -", reports.drop(columns="mmsi").to_csv(index=False))
    found, right, false, _ = judge(reports, done.table)
    assert found > 0.9 and right > 0.97 and false < 0.05


def walkers(jump=0.0):
    """Three people in 40 frames. The first is hidden for ten, and the camera jumps at frame 30."""
    rng, rows = np.random.default_rng(0), []
    for frame in range(1, 41):
        for person, (left, speed, height) in enumerate([(50, 3, 150), (300, -2, 100), (500, 1, 200)]):
            box = np.array([left + speed * frame + jump * (frame >= 30), 100, 0.4 * height, height]) + rng.normal(
                0, 2, 4
            )
            rows += [[frame, -1, *box.round(1), 0.99, -1, -1, -1]] * (person > 0 or not 12 <= frame < 22)
        rows.append([frame, -1, *rng.uniform(20, 600, 2).round(1), 30, 70, 0.55, -1, -1, -1])
    return pd.DataFrame(rows).to_csv(index=False, header=False)


@pytest.mark.parametrize("online", [False, True])
def test_boxes_keep_their_ids_through_an_occlusion_and_a_jump(command, online):
    done = command("associate - --rate 25" + " --online" * online, walkers(jump=60))
    table = pd.read_csv(io.StringIO(done.out), header=None)
    assert table.shape[1] == 10 and sorted(table[1].unique()) == [1, 2, 3]
    hidden = table[(table[0] == 17) & (abs(table[2] - 101) < 8)]
    assert len(hidden) == (0 if online else 1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y\n1,2\n3,4\n", "--time"),
        ("time,x,y\n0,1,2\n1,3,\n", "complete it or drop it"),
        ("time,lon,lat\n0,1,200\n1,3,4\n", "degrees"),
        ("1,-1,5,5,9,9,1,-1,-1,-1\n9000000,-1,5,5,9,9,1,-1,-1,-1\n", "limit"),
        ("time,x,y\n", "row"),
    ],
)
def test_bad_files(command, text, words):
    assert words in command("associate -", text, status=2).err
