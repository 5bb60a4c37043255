"""Reads traffic networks in the TNTP format: net, trips and flow files."""

import codecs
import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_LINK_FIELDS = ("from", "to", "capacity", "length", "free-flow time", "B", "power", "speed", "toll", "type")
_NEEDED_FIELDS = 7
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class FormatError(ValueError):
    """A file cannot be read. The message names the file, the line and the cause."""


@dataclass(frozen=True)
class Network:
    """One entry per link. Nodes count from 0, and a link takes time * (1 + b * (flow / capacity)^power)."""

    nodes: int
    zones: int
    first_thru: int
    """Routes may start or end at a node before this one, but not pass through it."""
    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    length: np.ndarray
    time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    toll: np.ndarray
    numbers: np.ndarray | None = None
    """Each node's number in the file, in increasing order, if they are not simply 1, 2, 3 and so on."""

    def number(self, nodes: np.ndarray) -> np.ndarray:
        return nodes + 1 if self.numbers is None else self.numbers[nodes]


@dataclass(frozen=True)
class _Line:
    place: str
    text: str

    def error(self, cause: str) -> FormatError:
        return FormatError(f"{self.place}: {cause}")

    def number(self, word: str, name: str, least: float = 0.0) -> float:
        if not _NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            hint = " Write a decimal point, and no thousands separator." if "," in word else ""
            raise self.error(f"{name} is {word!r}, which is not a number.{hint}")
        if float(word) < least:
            raise self.error(f"{name} is {word}, but must be at least {least:g}.")
        return float(word)

    def whole(self, word: str, name: str, most: float = math.inf) -> int:
        value = self.number(word, name, least=1)
        if not value.is_integer() or value > most:
            limit = f" from 1 to {most}" if math.isfinite(most) else ""
            raise self.error(f"{name} is {word}, but must be a whole number{limit}.")
        return int(value)


def _lines(path: str | Path) -> list[_Line]:
    """The lines that hold anything but a comment."""
    raw = Path(path).read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    # All but comments is ASCII, so a legacy code page does no harm.
    text = raw.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise FormatError(f"{path}: this is binary, or UTF-16 with no byte-order mark. Save it as UTF-8.")
    contents = (line.partition("~")[0].strip() for line in re.split(r"\r*\n|\r", text))
    return [_Line(f"{path}, line {number}", line) for number, line in enumerate(contents, 1) if line]


class _File:
    """The `<KEY> value` lines, and the body after them."""

    def __init__(self, path: str | Path) -> None:
        self.path, self.metadata = path, {}
        lines = _lines(path)
        for count, line in enumerate(lines, 1):
            match = re.fullmatch(r"<([^>]*)>\s*(.*)", line.text)
            if not match:
                raise line.error(f"expected '<KEY> value' or <END OF METADATA>, not {line.text[:40]!r}.")
            key = " ".join(match[1].upper().split())
            if key == "END OF METADATA":
                self.body = lines[count:]
                return
            self.metadata[key] = _Line(line.place, match[2])
        raise FormatError(f"{path}: there is no <END OF METADATA> line.")

    def count(self, key: str, kind: str, most: float = math.inf) -> int:
        if key not in self.metadata:
            raise FormatError(f"{self.path}: there is no <{key}> line. Is this a {kind} file?")
        return self.metadata[key].whole(self.metadata[key].text, f"<{key}>", most)


def read_network(path: str | Path) -> Network:
    file = _File(path)
    nodes, links = file.count("NUMBER OF NODES", "net"), file.count("NUMBER OF LINKS", "net")
    zones = file.count("NUMBER OF ZONES", "net", nodes)
    first_thru = file.count("FIRST THRU NODE", "net") if "FIRST THRU NODE" in file.metadata else 1
    rows = [_link(line) for line in file.body]
    if len(rows) != links:
        raise file.metadata["NUMBER OF LINKS"].error(f"{links} links are declared, but {len(rows)} follow.")
    table = np.array(rows)
    capacity, length, time, b, power, _, toll, _ = table[:, 2:].T
    if (untimed := np.flatnonzero(np.isnan(time))).size:
        place = file.body[untimed[0]].place
        warnings.warn(
            f"{place}: {untimed.size} links have no defined cost, and are taken to be free.", stacklevel=2
        )
    ends = table[:, :2].astype(np.int64)
    numbers = _node_numbers(file, ends, nodes, zones)
    tail, head = np.searchsorted(numbers, ends.T)
    counts = numbers.size, min(zones, numbers.size), int(np.searchsorted(numbers, first_thru))
    columns = capacity, length, np.nan_to_num(time), b, power, toll
    return Network(*counts, tail, head, *columns, None if numbers[-1] == numbers.size else numbers)


def _node_numbers(file: _File, ends: np.ndarray, nodes: int, zones: int) -> np.ndarray:
    used = np.unique(ends)
    if used[-1] <= nodes and used[0] <= zones:
        return np.arange(1, nodes + 1)
    if used.size > nodes:
        link, end = np.argwhere(ends > nodes)[0]
        cause = f"the {_LINK_FIELDS[end]} node is {ends[link, end]}, which makes more than the {nodes} nodes declared."
        raise file.body[link].error(cause)
    # Zones that are numbered from 1 keep their places, even if no link reaches one of them.
    with_zones = np.union1d(used, np.arange(1, zones + 1))
    return with_zones if used[0] <= zones and with_zones.size <= nodes else used


def _link(line: _Line) -> list[float]:
    """The fields. The time is NaN where a link of no length or no time has a cost like 0 / 0."""
    text = line.text.removesuffix(";").strip()
    words, cells = text.split(), [cell.strip() for cell in text.split("\t")]
    if len(words) < len(cells) == len(_LINK_FIELDS):
        words = cells  # an empty cell must not shift the others
    if not _NEEDED_FIELDS <= len(words) <= len(_LINK_FIELDS):
        raise line.error(f"a link has the fields {', '.join(_LINK_FIELDS)}, but there are {len(words)} here.")
    ends = [line.whole(word, f"the {name} node") for word, name in zip(words[:2], _LINK_FIELDS)]
    untimed = words[4].lower() in ("inf", "") and line.number(words[3], "length") == 0
    words[4] = "0" if untimed else words[4]
    values = [line.number(word, name) for word, name in zip(words[2:], _LINK_FIELDS[2:])]
    capacity, _, time, b, power = values[:5]
    undefined = capacity == 0 and b > 0 and power > 0
    if undefined and time > 0:
        raise line.error("capacity is 0, so the link's cost is undefined.")
    values[2] = math.nan if untimed or undefined else time
    return [*ends, *values] + [0.0] * (len(_LINK_FIELDS) - len(words))


def read_trips(path: str | Path, network: Network | None = None) -> np.ndarray:
    """The demand from each zone (row) to each zone (column).

    Where node numbers have gaps, give the `network`, so that the rows and columns are its zones.
    """
    file = _File(path)
    zones = file.count("NUMBER OF ZONES", "trips")
    amounts: dict[tuple[int, int], float] = {}
    mentions: dict[int, _Line] = {}
    origin = None
    for line in file.body:
        text = line.text
        if match := re.match(r"origin\s*(\S+)", text, re.IGNORECASE):
            origin, text = line.whole(match[1], "the origin"), text[match.end() :]
            mentions.setdefault(origin, line)
        for entry in filter(None, map(str.strip, text.split(";"))):
            if origin is None or entry.count(":") != 1:
                expected = "'Origin i'" if origin is None else "'zone : demand;'"
                raise line.error(f"expected {expected}, not {entry[:40]!r}.")
            zone, amount = map(str.strip, entry.split(":"))
            pair = origin, line.whole(zone, "the destination")
            if pair in amounts:
                raise line.error(f"the demand from {origin} to {zone} is given twice.")
            amounts[pair] = line.number(amount, "the demand")
            mentions.setdefault(pair[1], line)
    places = _zone_places(mentions, zones, network)
    demand = np.zeros((len(places), len(places)))
    for (start, end), amount in amounts.items():
        demand[places[start], places[end]] = amount
    if stated := file.metadata.get("TOTAL OD FLOW"):
        # Published totals are rounded; a larger difference means that lines are missing.
        total = stated.number(stated.text, "<TOTAL OD FLOW>")
        if not math.isclose(total, demand.sum(), rel_tol=1e-4, abs_tol=0.5):
            raise stated.error(f"the total is {stated.text}, but the demands add up to {demand.sum():.10g}.")
    return demand


def _zone_places(mentions: dict[int, _Line], zones: int, network: Network | None) -> dict[int, int]:
    """Each zone's row, by its number in the file."""
    numbers = list(range(1, zones + 1))
    if network is not None and network.numbers is not None:
        numbers = network.numbers[: network.zones].tolist()
    elif network is None and len(mentions) == zones:
        numbers = sorted(mentions)
    places = {number: place for place, number in enumerate(numbers)}
    for number, line in mentions.items():
        if number not in places:
            raise line.error(
                f"{number} is not a zone. The zones are the {len(places)} lowest-numbered nodes."
            )
    return places


def read_flows(path: str | Path) -> np.ndarray:
    """The volume on each link, in the file's order."""
    lines = _lines(path)
    if not lines:
        raise FormatError(f"{path}: the file is empty.")
    separator = r"\s*,\s*" if "," in lines[0].text else r"[\s;]+"
    volumes = []
    for line in lines[lines[0].text[0].isalpha() :]:
        words = re.split(separator, line.text.removesuffix(";").strip())
        if len(words) != 4:
            raise line.error(f"expected from, to, volume and cost, but there are {len(words)} fields.")
        volumes.append(line.number(words[2], "the volume"))
    return np.array(volumes)
