"""Stand-ins for ECMWF's open data and NOAA's GFS, with made-up weather on a coarse grid.

    ifs = Ifs(server)              # or Gfs; `server` is from tests/download/server.py
    ifs.publish("2026-11-06T00", "2026-11-06T12")
    ifs.withhold("2026-11-06T12")

`truth` gives the values, which suit `benchmarks.official.earthly_statistics`.

Known, and from where:
- Hosts, folders, the stream scda and its end on 2026-05-12: ecmwf-opendata 0.3.35, herbie-data
  2026.10.0 and dynamical-org/reformatters. ECMWF's 0.25° files went on beside the 0.1° ones of
  2026-10-20, with the longitudes below: Grodahn/flexpart-gpu's audit of 2026-11-01.
- Amazon's bucket often answers 503, and Google's can lag by 40 minutes: the client's issue 95, and
  reformatters' pull request 600, which is about AIFS's files.
- ECMWF's index: real lines of 2025-06-08 and 2026-05-24, the latter with `z` at the surface.
  Messages are in no order. Its parameters and its 14 levels today, with `z` on them too: the
  client's README. Those of 2024-03-01, with 9 levels and no `w`: Herbie's gallery and the client's
  issue 39. No surface `z` on 2024-03-20: ai-models-graphcast's issue 13.
- ECMWF's headers: real messages of 2026-03-10 in mpiannucci/gribberish. CCSDS packing, rows from
  the north, columns from 180° E to 179.75°. ecCodes supplies each name's numbers and units.
- Since 2026-10-20 ECMWF packs 2t, t and q in 9 bits, winds in 11 and w in 12: the same audit. The
  stand-in has 16 bits at every date, so that a test can tell a small error from rounding.
- GFS's index: the real one of pgrb2.0p25.f000 on 2025-08-01 in reformatters. It has SPFH and VVEL
  on all levels, MSLET beside PRMSL, no precipitation, no sub-messages, and no end for the last
  message. SPFH came to it with version 16: NOAA-EMC/UPP's issue 127.
- GFS's headers: real messages of pgrb2.0p25 in gribberish, and of pgrb2.1p00.f000 from 2015 and
  2022 in other public repositories. Complex packing with spatial differences, rows from the north,
  columns from 0°.
- GFS 17 is to have no pgrb2.1p00: NOAA-EMC/global-workflow's pull request 5272.

Assumed:
- ECMWF's 13 levels and `w` begin on 2024-03-07, and its surface `z` on 2024-11-13. The download
  goes by the index, not by these dates.
- The kinds of level of ECMWF's `z`, `skt` and `lsm` are ecCodes' "surface".
- pgrb2.1p00 has the fields of pgrb2.0p25, as NOAA-EMC/global-workflow makes both from one file.
- NCEP's numbers for SPFH, PRMSL and LAND are those of WMO's table 4.2.
- A host answers 404 for what it lacks.
"""

import json
import zlib
from functools import cache

import eccodes
import numpy as np

from benchmarks.official import CONTINENTS, GRAVITY, earthly_statistics
from hpcda.models.gencast.stand_ins import LEVELS
from hpcda.models.gencast.statistics import KINDS

SEA, OROGRAPHY, MASK = "sea_surface_temperature", "geopotential_at_surface", "land_sea_mask"
NEW_OROGRAPHY = np.datetime64("2026-05-12T06")
LAT, LON = np.meshgrid(np.linspace(-90, 90, 25), np.arange(48) * 7.5, indexing="ij")
_statistics = cache(earthly_statistics)


def truth(name, time, level=None):
    """A field at 7.5°, from the south pole and 0° E. Sea temperature is that of the skin."""
    time = np.datetime64(time, "h")
    if name in (OROGRAPHY, MASK):
        height = np.zeros(LAT.shape)
        for south, north, west, east, metres in CONTINENTS:
            height[(south <= LAT) & (north >= LAT) & (west <= LON) & (east >= LON)] = metres
        scale = 1.05 if time >= NEW_OROGRAPHY else 1
        return GRAVITY * scale * height if name == OROGRAPHY else 1.0 * (height > 0)
    mean, deviation, change = (_statistics().values(x, [(name, level)])[0] for x in KINDS[:3])
    generator = np.random.default_rng(zlib.crc32(f"{name} {time} {level}".encode()))
    calm = name.endswith(("wind", "velocity", "pressure"))
    values = mean + (0.3 if calm else 1) * deviation * np.cos(np.radians(2 * LAT))
    values += change / np.sqrt(2) * generator.standard_normal(LAT.shape)
    if name == SEA:
        values -= 20 * (abs(LAT) > 70)  # ice
    return abs(values) if name == "specific_humidity" else values


class Centre:
    """`hosts` start the names on the server, in the order in which the download tries them."""

    def __init__(self, server):
        self.server = server

    def publish(self, *times, host=0):
        for time in times:
            self.server.objects[self.name(time, host)], index = self.files(np.datetime64(time, "h"))
            self.server.objects[self.index_name(time, host)] = index

    def withhold(self, *times, host=0):
        for time in times:
            self.server.objects.pop(self.name(time, host), None)
            self.server.objects.pop(self.index_name(time, host), None)


class Ifs(Centre):
    hosts = (
        "ecmwf-open-data",
        "data.ecmwf.int/forecasts",
        "ecmwf-forecasts.s3.eu-central-1.amazonaws.com",
    )

    def name(self, time, host=0):
        time = np.datetime64(time, "h")
        date, stream = time.item(), _stream(time)
        model = "ifs/" if time >= np.datetime64("2024-02-28T06") else ""
        grid = "0p25" if time >= np.datetime64("2024-02-01") else "0p4-beta"
        folder = f"{self.hosts[host]}/{date:%Y%m%d/%H}z/{model}{grid}/{stream}"
        return f"{folder}/{date:%Y%m%d%H}0000-0h-{stream}-fc.grib2"

    def index_name(self, time, host=0):
        return self.name(time, host).replace(".grib2", ".index")

    @staticmethod
    @cache
    def files(time):
        early = time < np.datetime64("2024-03-07")
        levels = (50, 200, 250, 300, 500, 700, 850, 925, 1000) if early else LEVELS
        aloft = {
            "gh": "geopotential",
            "q": "specific_humidity",
            "t": "temperature",
            "u": "u_component_of_wind",
            "v": "v_component_of_wind",
        } | ({} if early else {"w": "vertical_velocity"})
        fields = [(param, level, name) for param, name in aloft.items() for level in levels]
        fields += [
            ("10u", None, "10m_u_component_of_wind"),
            ("10v", None, "10m_v_component_of_wind"),
            ("2t", None, "2m_temperature"),
            ("msl", None, "mean_sea_level_pressure"),
            ("skt", None, SEA),
            ("lsm", None, MASK),
            *(("sp", None, None), ("100u", None, None), ("r", 500, None)),
        ]
        if time >= np.datetime64("2024-11-13"):
            fields.append(("z", None, OROGRAPHY))
        if time >= NEW_OROGRAPHY:
            fields += [("z", 500, None), ("t", 10, None)]
        data, lines = b"", []
        for place in np.random.default_rng(time.astype(int)).permutation(len(fields)):
            param, level, name = fields[place]
            keys = {"typeOfLevel": "isobaricInhPa", "level": level} if level else {}
            values = truth(name, time, level) / (GRAVITY if param == "gh" else 1) if name else LAT
            message = _message("ecmf", (*keys.items(), ("shortName", param)), time, values)
            line = {"domain": "g", "date": f"{time.item():%Y%m%d}", "time": f"{time.item():%H}00"}
            line |= {"expver": "0001", "class": "od", "type": "fc", "stream": _stream(time)}
            line |= {"step": "0"} | ({"levelist": str(level)} if level else {})
            line |= {"levtype": "pl" if level else "sfc", "param": param}
            lines.append(json.dumps(line | {"_offset": len(data), "_length": len(message)}) + "\n")
            data += message
        return data, "".join(lines).encode()


class Gfs(Centre):
    hosts = ("noaa-gfs-bdp-pds.s3.amazonaws.com", "global-forecast-system")

    def __init__(self, server, grid="1p00"):
        self.server, self.grid = server, grid

    def name(self, time, host=0):
        time = np.datetime64(time, "h")
        folder = "atmos/" if time >= np.datetime64("2021-03-22T12") else ""
        day, hour = f"{time.item():%Y%m%d}", f"{time.item():%H}"
        return f"{self.hosts[host]}/gfs.{day}/{hour}/{folder}gfs.t{hour}z.pgrb2.{self.grid}.f000"

    def index_name(self, time, host=0):
        return f"{self.name(time, host)}.idx"

    @staticmethod
    @cache
    def files(time):
        aloft = {
            "HGT": "geopotential",
            "TMP": "temperature",
            "SPFH": "specific_humidity",
            "VVEL": "vertical_velocity",
            "UGRD": "u_component_of_wind",
            "VGRD": "v_component_of_wind",
        }
        if time < np.datetime64("2021-03-22T12"):
            del aloft["SPFH"]
        fields = [("PRMSL", "mean sea level", 101, 0, "mean_sea_level_pressure")]
        fields.append(("TMP", "0.7 mb", 100, 70, None))
        for level in LEVELS:
            fields += [(x, f"{level} mb", 100, 100 * level, name) for x, name in aloft.items()]
        fields += [
            ("MSLET", "mean sea level", 101, 0, None),
            ("HGT", "surface", 1, 0, OROGRAPHY),
            ("TMP", "surface", 1, 0, SEA),
            ("TMP", "2 m above ground", 103, 2, "2m_temperature"),
            ("SPFH", "2 m above ground", 103, 2, None),
            ("UGRD", "10 m above ground", 103, 10, "10m_u_component_of_wind"),
            ("VGRD", "10 m above ground", 103, 10, "10m_v_component_of_wind"),
            ("UGRD", "100 m above ground", 103, 100, None),
            ("LAND", "surface", 1, 0, MASK),
            ("TMP", "PV=-2e-06 (Km^2/kg/s) surface", 109, 0, None),
        ]
        data, lines = b"", []
        for number, (param, words, surface, value, name) in enumerate(fields, 1):
            level = value // 100 if surface == 100 else None
            values = truth(name, time, level) / (GRAVITY if param == "HGT" else 1) if name else LAT
            keys = zip(_NCEP_KEYS, (*_NCEP_NUMBERS[param], surface, 0, value), strict=True)
            lines.append(f"{number}:{len(data)}:d={time.item():%Y%m%d%H}:{param}:{words}:anl:\n")
            data += _message("kwbc", tuple(keys), time, values)
        return data, "".join(lines).encode()


_NCEP_KEYS = (
    *("discipline", "parameterCategory", "parameterNumber", "typeOfFirstFixedSurface"),
    *("scaleFactorOfFirstFixedSurface", "scaledValueOfFirstFixedSurface"),
)
_NCEP_NUMBERS = {
    "HGT": (0, 3, 5),
    "LAND": (2, 0, 0),
    "MSLET": (0, 3, 192),
    "PRMSL": (0, 3, 1),
    "SPFH": (0, 1, 0),
    "TMP": (0, 0, 0),
    "UGRD": (0, 2, 2),
    "VGRD": (0, 2, 3),
    "VVEL": (0, 2, 8),
}
_HEADERS = {
    "ecmf": {"tablesVersion": 32, "generatingProcessIdentifier": 158, "packingType": "grid_ccsds"},
    "kwbc": {
        "tablesVersion": 2,
        "localTablesVersion": 1,
        "generatingProcessIdentifier": 81,
        "packingType": "grid_complex_spatial_differencing",
    },
}


def _stream(time):
    return "scda" if time.item().hour % 12 and time < np.datetime64("2026-05-12") else "oper"


@cache
def _blank(centre):
    """A handle on a message with the centre's headers and grid."""
    handle, west = eccodes.codes_grib_new_from_samples("GRIB2"), 180 if centre == "ecmf" else 0
    keys = {
        "centre": centre,
        "significanceOfReferenceTime": 1,
        "typeOfProcessedData": 1,
        "typeOfGeneratingProcess": 2,
        "shapeOfTheEarth": 6,
        "Ni": 48,
        "Nj": 25,
        "latitudeOfFirstGridPointInDegrees": 90,
        "latitudeOfLastGridPointInDegrees": -90,
        "longitudeOfFirstGridPointInDegrees": west,
        "longitudeOfLastGridPointInDegrees": (west - 7.5) % 360,
        "iDirectionIncrementInDegrees": 7.5,
        "jDirectionIncrementInDegrees": 7.5,
        "bitsPerValue": 16,
    }
    for key, value in keys.items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, LAT.ravel())
    for key, value in _HEADERS[centre].items():
        eccodes.codes_set(handle, key, value)
    return handle


@cache
def _labelled(centre, keys):
    handle = eccodes.codes_clone(_blank(centre))
    for key, value in keys:
        eccodes.codes_set(handle, key, value)
    return handle


def _message(centre, keys, time, values):
    handle = _labelled(centre, keys)
    eccodes.codes_set(handle, "dataDate", int(f"{time.item():%Y%m%d}"))
    eccodes.codes_set(handle, "dataTime", 100 * time.item().hour)
    eccodes.codes_set(handle, "bitsPerValue", 16)
    eccodes.codes_set_values(handle, np.roll(values[::-1], 24 * (centre == "ecmf"), 1).ravel())
    return eccodes.codes_get_message(handle)
