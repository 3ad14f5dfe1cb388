"""The column names that are recognised, as keys: lower case, with no unit, accents, spaces or punctuation."""

from __future__ import annotations

import functools
import re
import unicodedata


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


TIME = _words(
    "time timestamp datetime basedatetime timeutc utctime utc datetimeutc utcdatetime timestamputc gpstime localtime "
    "lcltime unixtime unix unixtimestamp epoch epochtime millis unixtimemillis utctimemillis timestampms isotime ts "
    "timeus timems timeperiod fixtime recordedat zeit uhrzeit zeitstempel heure hora tiempo"
)
DATE = _words("date utcdate dateutc localdate lcldate gpsdate datum fecha")
YEARS = _words("year yr timeperiod")
UTC_OFFSET = _words("utcofst utcoffset")
CALENDAR = (("year", "yr"), ("month",), ("day",), ("hour",), ("minute", "min"), ("second", "sec"))
# These count time only where no column is named as above.
COUNTED_TIME = _words("t seconds secs sec elapsed elapsedtime secondselapsed year yr day")
COUNTER = _words("index idx row rownames id no nr step unnamed0 year yr month quarter week day")
LATITUDE = _words("latitude lat latitudens gpslat gpslatitude locationlat locationlatitude positionlat breite latitud")
LONGITUDE = _words(
    "longitude lon lng long longitudeew gpslon gpslng gpslong gpslongitude locationlong locationlongitude "
    "positionlong lange longitud"
)
NORTH_SOUTH = _words("ns latdir latns lathemisphere latref latituderef gpslatituderef")
EAST_WEST = _words("ew londir lonew lonhemisphere lonref longituderef gpslongituderef")
# Where several of these are present, the earlier wins.
ACCURACY = _words(
    "horizontalaccuracy accuracy hacc haccuracy gpsaccuracy locationhorizontalaccuracy eph epe ehpe errorradius "
    "argoserrorradius horizontalerror locationerrornumerical coordinateuncertaintyinmeters"
)
ELEVATION = _words(
    "elevation ele altitude alt altmsl height altgps gpsaltitude locationaltitude hohe heightabovemsl "
    "heightaboveellipsoid"
)
VALID = _words("valid isvalid validity gpsvalid fixvalid fix gpsfix fixtype fixquality fixstatus visible")
GROUP = _words(
    "group mmsi icao24 icao trackid tripid trajectoryid vehicleid vehicle deviceid vesselid shipid animalid "
    "individuallocalidentifier tagid"
)
# Words within a name: of a column that may say who moves; of one that grades a fix; and of what is not a position's.
IDENTITY_WORDS = frozenset(
    _words("id uid uuid user person name track trip traj animal bird tag ptt")
    + _words("subject participant individual driver rider device unit plate flight")
    + _words("vehicle ship vessel boat car taxi bus callsign imei")
)
QUALITY_WORDS = frozenset(_words("quality status mode fix valid class lc provider source sat sats satellites error"))
OTHER_QUANTITIES = frozenset(
    _words("vertical v speed bearing heading course time altitude accuracy error gain loss change rate sun pressure")
)
KNOWN = frozenset({*TIME, *DATE, *COUNTED_TIME, *LATITUDE, *LONGITUDE, *GROUP, "y", "y0", "u", "u0", "sensor"})

METRES = {"m": 1.0, "meters": 1.0, "metres": 1.0, "ft": 0.3048, "feet": 0.3048, "km": 1000.0, "cm": 0.01, "mm": 0.001}
DEGREES = {"e7": 1e-7, "e6": 1e-6, "semicircles": 180 / 2**31, "rad": 57.29577951308232, "radians": 57.29577951308232}
_TIME_UNITS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us μs usec micros microseconds",
    "ns": "ns nanos nanoseconds",
    "min": "min mins minutes",
    "h": "h hr hours",
    "d": "d days",
}
_TIME_UNIT = {word: unit for unit, words in _TIME_UNITS.items() for word in words.split()}
UNITS = frozenset({*_TIME_UNIT, *METRES, *DEGREES, *_words("deg degrees dd ° utc")})
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SUFFIX = re.compile(r"(.+?)(?:[\s_/]+(?:in\s+)?(\S+?)|(E[67]|Degrees|Meters))")


def fold(text: str) -> str:
    """`text` in lower case, with letters and digits alone."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))


def words(name: str) -> set[str]:
    """The words of a name such as "Ship Lat", "ship_lat" or "ShipLat", in lower case."""
    return {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name[:200])}


@functools.lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """A column's key and its unit: ("time", "ms") from "Time (ms)", "time_ms" or "Time / ms"."""
    name = unicodedata.normalize("NFKC", name[:200]).strip()
    if (match := _BRACKETS.search(name)) and (key := fold(_BRACKETS.sub("", name))):
        return key, match[1].strip().lower()
    if (match := _SUFFIX.fullmatch(name)) and (unit := (match[2] or match[3]).lower()) in UNITS:
        key = fold(match[1])
        if key in (*TIME, *COUNTED_TIME, *LATITUDE, *LONGITUDE, *ACCURACY, *ELEVATION):
            return key, unit
    return fold(name), ""


def time_unit(name: str, unit: str) -> str | None:
    """The unit that a time column's header declares, as a value of `time_unit`."""
    if (key := fold(name)).endswith(("millis", "timestampms", "timems", "timeus")):
        return "us" if key.endswith("us") else "ms"
    return _TIME_UNIT.get(unit)
