"""The harbor's ships, with their names removed and clutter added, linked again: python -m benchmarks.harbor_links"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import smc


def untagged(seed=0, hours=(0, 24)):
    """The reports, and half as many false ones, spread evenly over the same box and at times like theirs."""
    ships, rng = pd.read_csv(smc.datasets.path("harbor"), parse_dates=["time"]), np.random.default_rng(seed)
    ships = ships[ships.time.dt.hour.between(*hours, inclusive="left")]
    false = ships.sample(len(ships) // 2, random_state=rng).assign(mmsi=-1)
    false["time"] += pd.to_timedelta(rng.integers(-60, 60, len(false)), "s")
    for name in ("lon", "lat"):
        false[name] = rng.uniform(ships[name].min(), ships[name].max(), len(false)).round(5)
    return pd.concat([ships, false]).sort_values("time", kind="stable", ignore_index=True)


def judge(reports, tracks):
    """The shares of a ship's successive reports that are linked, of links that keep to a ship, and of clutter taken."""
    tracks = tracks.dropna().assign(time=lambda frame: pd.to_datetime(frame.time, utc=True).dt.tz_localize(None))
    named = tracks[["time", "id", "detected_lon", "detected_lat"]].set_axis(["time", "id", "lon", "lat"], axis=1)
    both = reports.merge(named.round({"lon": 5, "lat": 5}), how="left")
    ships, linked = both[both.mmsi > 0], both.dropna()
    found = (ships.groupby("mmsi").id.diff() == 0).sum() / (len(ships) - ships.mmsi.nunique())
    right = ((linked.groupby("id").mmsi.diff() == 0) & (linked.mmsi > 0)).sum() / (len(linked) - linked.id.nunique())
    return found, right, both.id[both.mmsi < 0].notna().mean(), linked.id.nunique()


if __name__ == "__main__":
    reports = untagged()
    with tempfile.TemporaryDirectory() as folder:
        reports.drop(columns="mmsi").to_csv(source := Path(folder, "reports.csv"), index=False)
        command = [sys.executable, "-m", "smc", "associate", source, "-o", out := Path(folder, "tracks.csv")]
        subprocess.run([*command, *sys.argv[1:]], check=True)
        found, right, false, count = judge(reports, pd.read_csv(out))
    print(f"{found:.1%} of true links found, {right:.1%} of links right, {false:.1%} of clutter taken, {count} tracks")
