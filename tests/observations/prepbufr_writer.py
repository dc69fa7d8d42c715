"""PREPBUFR messages under the tables of a real file, for the reports that no real file here has."""

from pathlib import Path

from hpcda.observations.readers.bufr_messages import parse
from hpcda.observations.readers.ncep_bufr import TABLES, OwnTables

COUNT_WIDTHS = {360001: 16, 360002: 8, 360003: 8, 360004: 1}


def split(content):
    found, start = [], 0
    while (start := content.find(b"BUFR", start)) >= 0:
        found.append(content[start : start + int.from_bytes(content[start + 4 : start + 7])])
        start += len(found[-1])
    return found


def stack(letter, *events, error=None, **more):
    """A value's events, the latest first, each as (value, mark, program, reason)."""
    names = [f"{letter}OB", f"{letter}QM", f"{letter}PC", f"{letter}RC"]
    info = {f"{letter}__EVENT": [dict(zip(names, each, strict=False)) for each in events]} | more
    if error:
        info[f"{letter}__BACKG"] = [{f"{letter}OE": error}]
    return {f"{letter}___INFO": [info]}


def level(category, pressure, *parts, reason=100, mark=2):
    found = {"CAT": category} | stack("P", (pressure, mark, 1, reason), error=1.1)
    return found | {name: value for part in parts for name, value in part.items()}


class Writer:
    """A report is a dict by mnemonic, with a list of such dicts for each repeated sequence."""

    def __init__(self, path: Path):
        messages = split(path.read_bytes())
        tables = [message for message in messages if parse(message).category == TABLES]
        self.head, self.messages = b"".join(tables), messages[len(tables) :]
        self.tables = OwnTables()
        for message in map(parse, tables):
            self.tables.add(message)
        self.names = {number: name for name, number in self.tables.numbers.items()}

    def message(self, name, *reports, time=None):
        number = self.tables.numbers[name]
        data = b""
        for report in reports:
            bits = self.encode(number, report)
            bits += f"{-len(bits) % 8:08b}" + "0" * (-len(bits) % 8)
            data += (len(bits) // 8 + 2).to_bytes(2) + int(bits, 2).to_bytes(len(bits) // 8)
        data += bytes(len(data) % 2)
        real = self.messages[0]
        description = real[26:30] + len(reports).to_bytes(2) + real[32:35]
        description += bytes([192 + number // 1000 % 100, number % 1000]) + real[37:46]
        about = real[8:26]
        if time:
            century, year = divmod(time.year - 1, 100)
            about = about[:12] + bytes([year + 1, time.month, time.day, time.hour, 0, century + 1])
        body = about + description + (len(data) + 4).to_bytes(3) + b"\0" + data + b"7777"
        return b"BUFR" + (len(body) + 8).to_bytes(3) + b"\3" + body

    def encode(self, number, values):
        bits, digits = "", 0
        members = iter(self.tables.sequences[number])
        for member in members:
            if member in COUNT_WIDTHS:
                inner = next(members)
                repeats = values.get(self.names[inner], [])
                bits += f"{len(repeats):0{COUNT_WIDTHS[member]}b}"
                bits += "".join(self.encode(inner, each) for each in repeats)
            elif member >= 300000:
                bits += self.encode(member, values)
            elif member // 1000 == 207:
                digits = member % 1000
            else:
                name, _, scale, reference, width = self.tables.elements[member]
                width += (10 * digits + 2) // 3
                if name not in values:
                    packed = 2**width - 1
                elif isinstance(values[name], str):
                    packed = int.from_bytes(values[name].ljust(width // 8).encode())
                else:
                    packed = round((values[name] * 10**scale - reference) * 10**digits)
                bits += f"{packed:0{width}b}"
        return bits
