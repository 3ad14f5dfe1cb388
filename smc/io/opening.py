"""From a path or a DataFrame to its rows, in whichever format its content shows it to be."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from smc.data import Data
from smc.errors import DataError
from smc.io.containers import ZIP, read_bytes
from smc.io.gps import geojson, loggers
from smc.io.gps.points import Point, points_sheet
from smc.io.options import ReadOptions, flag
from smc.io.records import Fix, Problem
from smc.io.table import binary, nested, sources
from smc.io.table.sheet import Sheet
from smc.io.table.text import as_text, detect_format, split_lines

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | Data


@dataclass
class Opened:
    """A source's rows as text or, for NMEA, as fixes; with the lines that gave neither.

    `is_gps` says that the format is one for fixes, and `fixed_roles` that it has the columns of `points.Point`.
    """

    sheet: Sheet | None
    items: Sequence[Fix | Problem] = ()
    is_gps: bool = False
    fixed_roles: bool = False

    def settled(self, options: ReadOptions) -> ReadOptions:
        """`options`, with the columns that the format itself fixes."""
        roles = ("time", "latitude", "longitude") if self.fixed_roles else ()
        return replace(options, **{role: role for role in roles if getattr(options, role) is None})


def open_source(source: Source, options: ReadOptions, notes: list[str]) -> Opened:
    if not isinstance(source, str | os.PathLike):
        return Opened(sources.frame_sheet(sources.as_frame(source)))
    path = Path(os.path.expanduser(source))
    raw = read_bytes(path)
    if raw.startswith(ZIP):
        return Opened(binary.workbook_sheet(raw, options, notes))
    if options.sheet is not None:
        raise DataError(f"Only a workbook has sheets. Leave out {flag('sheet')}.")
    if raw.startswith(b"PAR1"):
        return open_source(binary.parquet_frame(raw), options, notes)
    if raw[8:12] == b".FIT" and raw[0] in (12, 14):
        from smc.io.gps.fit import fit_points

        return _of_points(fit_points(raw, notes), "FIT", typed=True)
    return _open_text(as_text(raw, options.encoding, notes), path, options, notes)


def _open_text(text: str, path: Path, options: ReadOptions, notes: list[str]) -> Opened:
    kind = detect_format(text)
    if name := loggers.logger_name(text) if kind in ("table", "nmea") else None:
        return Opened(loggers.logger_sheet(name, text, notes), is_gps=True)
    if kind == "xml" or (kind == "table" and re.search(r"<(\w{1,40}:)?gpx", text[:5000])):
        from smc.io.gps.markup import markup_points

        return _of_points(*markup_points(text, notes))
    if kind == "nmea" or (path.suffix.lower() == ".nmea" and "$G" in text):
        from smc.io.gps.nmea import read_nmea

        return Opened(None, read_nmea(enumerate(split_lines(text), 1)), is_gps=True)
    if kind == "table":
        return Opened(sources.text_sheet(text, options, notes))
    records, problems, place = nested.json_records(text)
    if geojson.is_geojson(records):
        return replace(_of_points(geojson.geojson_points(records), "GeoJSON", typed=True), items=problems)
    inner = nested.innermost(records, notes)
    if (
        inner is records
        and len(records) == 1
        and place == "record"
        and text.lstrip()[0] == "{"
        and "\n" in text.strip()
    ):
        raise DataError("It is one JSON object, with no list of records in it. Give such a list, JSON Lines or CSV.")
    return Opened(nested.records_sheet(inner, place if inner is records else "record"), problems)


def _of_points(points: Iterable[Point], what: str, *, typed: bool = False) -> Opened:
    return Opened(points_sheet(points, what, typed=typed), is_gps=True, fixed_roles=True)
