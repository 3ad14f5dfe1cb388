import io
import re
from datetime import datetime, timedelta, timezone

import pandas as pd
import pytest

from smc.errors import DataError
from smc.io.read import read_fixes
from smc.io.write import write_track

POINT = '<trkpt lat="48.{0}" lon="11"><ele>5</ele><time>2024-03-14T10:00:0{0}Z</time>{1}</trkpt>'


def gpx(extra="", head=""):
    points = "".join(POINT.format(k, extra if k == 1 else "") for k in range(3))
    return f'<gpx xmlns="http://www.topografix.com/GPX/1/1">{head}<trk><trkseg>{points}</trkseg></trk></gpx>'


def prefixed(text):
    return re.sub(r"<(/?)", r"<\1g:", text).replace("xmlns=", "xmlns:g=")


FIELDS = ["<sat>many</sat>", "<hdop>1,2</hdop>", "<fix>rtk</fix>", "<name>a < b &nbsp; & \x02 &#2;</name>"]
FIELDS += ["<desc><![CDATA[<b> & ]]></desc>", "<extensions><undeclared:hr>9</undeclared:hr></extensions>"]
HEADS = ['<metadata><bounds minlat="x"/></metadata>', '<wpt lat="north"/>', "<rte><number>one</number></rte>"]


@pytest.mark.parametrize("text", [prefixed(gpx()), *map(gpx, FIELDS), *(gpx(head=head) for head in HEADS)])
def test_prefixes_and_unused_fields_change_nothing(saved, text):
    pd.testing.assert_frame_equal(read_fixes(saved(text)).frame, read_fixes(saved(gpx())).frame)


def test_a_prefixed_file_may_be_cut_short(saved):
    assert len(read_fixes(saved(prefixed(gpx())[:-60]), warn=False).frame) == 2


def test_a_point_without_a_fix_is_dropped(saved):
    read = read_fixes(saved(gpx("<fix>none</fix>")), warn=False)
    assert read.frame["latitude"].tolist() == [48.0, 48.2]
    assert "on point 2: the receiver had no fix" in read.notes[0]


def written(times):
    write_track(pd.DataFrame({"time": times, "latitude": 48.0, "longitude": 11.0}), file := io.StringIO(), "gpx")
    return re.findall("<time>(.*?)</time>", file.getvalue())


def test_times_are_written_as_the_schema_has_them():
    local = datetime(2024, 3, 14, 11, tzinfo=timezone(timedelta(hours=1)))
    assert (
        written(["2024-03-14 10:00", "2024-03-14 11:00:00 +0100 CET", local, None, ""]) == ["2024-03-14T10:00:00Z"] * 3
    )
    assert written(pd.period_range("2024-03", periods=1, freq="M")) == ["2024-03-01T00:00:00Z"]


@pytest.mark.parametrize("times", [["noon"], ["01/02/2024"], ["2024-03-14", 5.0]])
def test_other_text_is_not_written_as_a_time(times):
    with pytest.raises(DataError, match="cannot be written as GPX"):
        written(times)
