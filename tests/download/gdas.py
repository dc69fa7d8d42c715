"""Stands in for the two hosts of GDAS's PREPBUFR files, on the tests' server.

Known, and from where:
- NNJA's key: NOAA-PSL's observation-inventory-utils (2024), NVIDIA's earth2studio (2026), and the
  HTTPS address in NOAA's EAGLE. NOAA-PSL's observation-archive shows that the files were moved from
  `gefs-prepbufr/` in 2022 and renamed in 2023, so that all years have one layout. They are CFSR's
  before May 2010. AWS's registry of open data says 1979 to the present, updated once a day.
- NOMADS' path: earth2studio, and a listing of April 2026, in which files of 56 to 65 MB appear 6 to
  6.7 hours after their time. earth2studio says that they stay for about 2 days. Before obsproc had
  its own folder they were under `gfs/prod/gdas.<day>/<hour>/atmos/`, but NOMADS holds no such day.
- NOMADS' answers, as dynamical.org's reformatters probed them in 2026: 404 for an absent file, 403
  for a day that it does not hold, and 302 to a client that makes over 120 requests a minute.
- NCEP puts the file in place with `cp` (exprep_post.sh in NOAA-EMC's prepobs). That script removes
  the restricted aircraft, and renames ships to MASKSTID. NVIDIA's HealDA says that NNJA's copies
  have those aircraft.
- HealDA also found that NNJA's first posting of a cycle lacked about 45 % of the sondes'
  temperature and humidity reports in months of 2026, until a re-posting weeks later. NCAR's copy
  of the file without the restricted aircraft had them all.
- NNJA's announced lag is 72 hours: issue 65 of brightbandtech/nnja-ai.
- The tables, the first section and the padding with zeros are a real file's. The stacks of events
  are those of real GDAS reports of 2020-11-01, from JCSDA's ioda-converters.

Assumed:
- NOMADS may serve a file that is half copied, gives no checksum, and its 302 names no other place.
- NNJA answers as any listable S3 bucket: 404 if absent, and an ETag that is the MD5 only if the
  file was uploaded in one part.
- A 302 may set a cookie that NOMADS wants back, as reformatters suspect (pull request 452).
- NOMADS' file has all the sondes, as that copy of NCAR's does.
- The values. They are a smooth climate with noise, at places that stay the same in every cycle.
"""

import hashlib

import numpy as np

from tests.observations.prepbufr_writer import Writer, level, stack

REAL = "observations/rap.t06z.adpsfc.prepbufr.tm00"
NNJA = "noaa-reanalyses-pds.s3.amazonaws.com/observations/reanalysis/conv/prepbufr/"
NOMADS = "nomads.ncep.noaa.gov/pub/data/nccf/com/obsproc/prod/"
PREPRO, PREVENT, VIRTMP = 1, 4, 8
LEVELS = {850: (1457, -9), 500: (5574, -36), 250: (10363, -67)}  # m, and K from the surface's


def key(time, source):
    day, hour = str(np.datetime64(time, "h")).replace("-", "").split("T")
    if source == "nnja":
        return f"{NNJA}{day[:4]}/{day[4:6]}/prepbufr/gdas.{day}.t{hour}z.prepbufr.nr"
    return f"{NOMADS}gdas.{day}/gdas.t{hour}z.prepbufr.nr"


class Gdas:
    """Has no cycle until it is published. `real_data` is the fixture's folder."""

    def __init__(self, server, real_data, stations=40):
        self.server, self.writer, self.stations = server, Writer(real_data / REAL), stations
        server.stores[NOMADS] = self

    def publish(self, time, source="nnja", content=None, share=1.0, multipart=True):
        """Serve a cycle's file, or the `share` of it that is written so far. Returns all of it."""
        content = self.file(time) if content is None else content
        name = key(time, source)
        served = self.server.objects[name] = content[: round(share * len(content))]
        self.server.headers[name] = {}
        if source == "nnja":
            tag = hashlib.md5(served).hexdigest()
            tag = f'"{tag[::-1]}-8"' if multipart else f'"{tag}"'
            self.server.headers[name] = {"ETag": tag, "x-amz-request-id": "0"}
        return content

    def withhold(self, time):
        for source in ("nnja", "ncep"):
            self.server.objects.pop(key(time, source), None)

    def get(self, absent):
        """NOMADS' status for a file that it lacks."""
        day = NOMADS + absent.partition("/")[0]
        return 404 if any(name.startswith(day) for name in self.server.objects) else 403

    def file(self, time):
        """Land stations, and a quarter as many each of ships, sondes, aircraft and cloud winds."""
        time = np.datetime64(time, "s").item()
        places, noise = np.random.default_rng(0), np.random.default_rng(int(f"{time:%Y%m%d%H}"))
        messages = []
        for name, make in _PLATFORMS.items():
            reports = []
            for number in range(self.stations // (1 if name == "ADPSFC" else 4)):
                lat, lon = np.degrees(np.arcsin(places.uniform(-1, 1))), places.uniform(0, 359)
                head = {"SID": f"{name[3]}{number:05}", "YOB": lat, "XOB": lon, "DHR": 0, "ELV": 0}
                celsius = 28 - 40 * np.sin(np.radians(lat)) ** 2 + noise.normal()
                reports += [head | each for each in make(celsius, noise)]
            messages += [
                self.writer.message(name, *reports[first : first + 20], time=time)
                for first in range(0, len(reports), 20)
            ]
        return self.writer.head + b"".join(each + bytes(8 - len(each) % 8) for each in messages)


def _wind(noise, *marks):
    u, v = noise.normal(0, 4, 2)
    events = [{"UOB": u, "VOB": v, "WQM": mark, "WPC": program} for mark, program in marks]
    return {"W___INFO": [{"W__EVENT": events}]}


def _pressure(noise):
    hectopascals = noise.normal(1012, 3)
    return hectopascals, {"PMSL_SEQ": [{"PMO": hectopascals, "PMQ": 2}]}, stack("Z", (0, 2))


def _land(celsius, noise):
    """NCEP has no errors for temperature, humidity and wind over land, so it marks them 9."""
    unused = [(9, PREVENT, 3), (2, PREPRO)]
    events = [(celsius + 1, 9, VIRTMP, 4), *((celsius, *each) for each in unused)]
    humidity = stack("Q", (5000, 9, VIRTMP, 0), *((5000, *e) for e in unused), TDO=celsius - 5)
    pressure, *others = _pressure(noise)
    yield {"TYP": 181} | level(0, pressure, *others, stack("T", *events), humidity)
    yield {"TYP": 281} | level(6, pressure, _wind(noise, (9, PREVENT), (2, PREPRO)))


def _ship(celsius, noise):
    pressure, *others = _pressure(noise)
    air, masked = stack("T", (celsius, 2, PREPRO), error=2.5), {"SID": "MASKSTID"}
    yield masked | {"TYP": 180} | level(0, pressure, *others, air)
    yield masked | {"TYP": 280} | level(6, pressure, _wind(noise, (2, PREPRO)))


def _sonde(celsius, noise):
    mass = [
        level(1, hpa, stack("T", (celsius + cooler, 2, PREPRO), error=0.8), stack("Z", (height, 2)))
        for hpa, (height, cooler) in LEVELS.items()
    ]
    winds = [level(1, hpa, _wind(noise, (2, PREPRO))) for hpa in LEVELS]
    yield {"TYP": 120, "DHR": -0.75, "PRSLEVEL": mass}
    yield {"TYP": 220, "DHR": -0.75, "PRSLEVEL": winds}


def _aircraft(celsius, noise):
    (height, cooler), hours = LEVELS[250], noise.uniform(-3, 3)
    for number, part in (
        (130, stack("T", (celsius + cooler, 1))),
        (230, _wind(noise, (1, PREPRO))),
    ):
        yield {"TYP": number, "DHR": hours, "ELV": height, "PRSLEVLA": [level(6, 250, part)]}


def _cloud(_, noise):
    yield {"TYP": 253, "DHR": noise.uniform(-3, 3)} | level(6, 500, _wind(noise, (2, PREPRO)))


_PLATFORMS = {
    "ADPUPA": _sonde,
    "AIRCFT": _aircraft,
    "SATWND": _cloud,
    "ADPSFC": _land,
    "SFCSHP": _ship,
}
