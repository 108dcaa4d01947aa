"""What a column's name means, in any letter case and with any punctuation.

A sure name gives its role whatever the column holds, so that a bad cell gets reported. Any other name gives its role
only if the cells suit it, because a receiver may well be called "north", "gateway" or "room".
"""

import re
from dataclasses import dataclass
from functools import lru_cache

_SURE = {
    "x": "x posx xpos easting ecoord",
    "y": "y posy ypos northing ncoord",
    "longitude": "longitude lon lng long",
    "latitude": "latitude lat",
    "floor": "floor floorid level storey",
    "spot": "spot spotid",
    "time": "time timestamp ts datetime",
    "device": "device deviceid phoneid tag tagid",
    "receiver": "receiver receiverid bssid anchor",
    "rssi": "rssi rss",
    "scan": "scan scanid",
    "rx_adj": "rxadj",
}

# These are names for hardware that listens. In a table with such a column, a column of addresses names the devices that
# were heard.
_LISTENERS = "receiver anchor gateway gw node scanner reader sensor station locator rx"
_SENDERS = "ap accesspoint wap router beacon ibeacon transmitter tx"
_ADDRESSES = "mac macaddress macaddr macid address addr bdaddr bleaddress blemac hwaddr"


def _with_id(words: str) -> str:
    return " ".join(word + ending for word in words.split() for ending in ("", "id", "mac", "address", "name"))


# Within a role, an earlier name is preferred.
_LIKELY = {
    "x": "east xutm utmx px",
    "y": "north yutm utmy py",
    "position": "position pos coordinates coords coord xy point location",
    "floor": "floorno floornum floornumber floorname floorlevel floorindex levelid story etage stockwerk piso planta "
    "flr lvl",
    "height": "z height altitude elevation",
    "building": "building buildingid buildingname buildingno bldg bld",
    "time": "unixtime unixtimestamp epoch epochtime scantime meastimestamp measurementtime systemtime localtime "
    "utctime timeutc utc createdat recordedat receivedat firstseen seen lastseen stamp clock zeit "
    "when elapsed t seconds date",
    "date": "date day datum",
    "receiver": f"{_with_id(_LISTENERS)} apbssid wifibssid {_with_id(_SENDERS)} {_ADDRESSES} minor ssid essid",
    "device": f"devicename devicemac deviceaddress tagname tagmac phone phonemodel phonetype sender {_ADDRESSES} "
    f"{_with_id('beacon')}",
    "rssi": "rssidbm rssdbm rssivalue rssvalue signal signalstrength signallevel signaldbm strength level dbm "
    "rxpower power pwr rsrp sig meanrssi rssimean avgrssi rssiavg averagerssi medianrssi",
    "scan": "scanno scannumber scanindex fingerprintid measurementid",
    "room": "location locationid locationname room roomid roomname zonename zone zoneid area place label class "
    "point pointid rp rpid referencepoint loc position cell grid target name",
}

# Words that may stand around the name of an axis, as in "Position X" and "CurrentLatitude".
POSITION_WORDS = (
    "(?:positions?|pos|pose|coordinates?|coords?|location|loc|ground|truth|true|gt|real|actual|reference|ref|rp|"
    "current|gps|point|label|map|local|target|grid|axis|pixels?|pix|robot|tag|user)"
)
_AXIS = re.compile(rf"{POSITION_WORDS}*(x|y|z|longitude|lon|lng|long|latitude|lat){POSITION_WORDS}*")
_ROLE_OF_AXIS = {"z": "height", "lon": "longitude", "lng": "longitude", "long": "longitude", "lat": "latitude"}

# Columns that are never receivers, though their values may be negative.
_MEASUREMENT = re.compile(
    r"""z | heading | yaw | pitch | roll | (gps)?altitude | height | index | id | row | date | temperature
      | battery | txpower | noise | building | buildingid | spaceid | relativeposition | userid | unnamed0
      | azimuth | bearing | compass | angle | theta | direction | orientation | temp | humidity | pressure | snr
      | noisefloor | noiselevel | txpowerlevel | measuredpower | rssi(at)?1m | refrssi | rsrq | channel | frequency
      | (mean|avg|average|median|max|min|std)rssi? | rssi?(mean|avg|average|median|max|min|std)
      | (geo|mag|magn|magnet|magnetic|magnetometer|meas|acc|accel|acceleration|accelerometer|gyr|gyro|gyroscope
         |ori|orientation|grav|gravity|rot|rotation|compass|imu)(field)?[xyzw]
      | [xyz](mag|acc|gyro) | [mb][xyz] | magnetic(field)? | magnetometer
      | .{0,20}\d(noise|snr|txpower) | (noise|snr|txpower)\d+""",
    re.VERBOSE,
)
_WITH_UNIT = re.compile(
    r"""(?P<name>.+?) (?: \s*[(\[] (?P<bracketed>.*) [)\]]
                        | (?:[_/]|\ in\ ) (?P<joined>m|cm|mm|km|ft|px|metres|meters|s|ms|us|ns|days|dbm|deg) )""",
    re.VERBOSE,
)

ROLES = tuple(dict.fromkeys([*_SURE, *_LIKELY]))
_SURE_ROLE_OF = {name: role for role, names in _SURE.items() for name in names.split()}
_RANKS = {role: {name: rank for rank, name in enumerate(names.split())} for role, names in _LIKELY.items()}
_LISTENER_NAMES = frozenset(_with_id(_LISTENERS).split())
_ADDRESS_NAMES = frozenset(f"{_ADDRESSES} {_with_id('beacon')}".split())


@dataclass(frozen=True)
class Meaning:
    """Says what a column's name suggests."""

    key: str  # the name in lower case, without its unit and its punctuation
    unit: str
    roles: tuple[str, ...]  # the roles that the column may have; a sure role comes first
    is_sure: bool

    def has_role(self, role: str) -> bool:
        """Return whether the name may stand for the role."""
        return role in self.roles

    def is_surely(self, role: str) -> bool:
        """Return whether the name stands for the role, whatever the column holds."""
        return self.is_sure and self.roles[0] == role

    def rank(self, role: str) -> int:
        """Return how well the name suits the role. The column with the lowest rank gets the role."""
        # A sure name ranks first (-2), then a name outside the role's list, such as "pos_x_true" (-1), then the list.
        if self.is_surely(role):
            return -2
        return _RANKS.get(role, {}).get(self.key, -1)

    @property
    def is_qualified_axis(self) -> bool:
        """Return whether it names an axis, alone or with a word such as "position"."""
        return bool(_AXIS.fullmatch(self.key))

    @property
    def is_measurement(self) -> bool:
        """Return whether it names some quantity other than one receiver's signal."""
        return bool(_MEASUREMENT.fullmatch(self.key)) or self.unit in ("µt", "μt", "ut", "deg", "°", "°c")

    @property
    def is_listener(self) -> bool:
        """Return whether it names a box that listens, such as a gateway."""
        return self.key in _LISTENER_NAMES

    @property
    def is_address(self) -> bool:
        """Return whether it names an address, which may be a device's or a receiver's."""
        return self.key in _ADDRESS_NAMES


@lru_cache(maxsize=1024)
def meaning_of(name: str) -> Meaning:
    """Return what a column's name suggests."""
    text = name.strip().casefold().lstrip("#%")
    unit = ""
    if match := _WITH_UNIT.fullmatch(text[:200]):  # the cut bounds the work on a very long name
        text = match["name"]
        unit = (match["bracketed"] or match["joined"] or "").strip()
    key = re.sub(r"[\s_.:-]", "", text)
    # Collect the roles in order: that of a sure name, that of an axis in the name, and then the likely ones.
    roles = [_SURE_ROLE_OF[key]] if key in _SURE_ROLE_OF else []
    if axis := _AXIS.fullmatch(key[:200]):
        roles.append(_ROLE_OF_AXIS.get(axis[1], axis[1]))
        if "pix" in key:
            unit = unit or "px"
    roles += [role for role, ranks in _RANKS.items() if key in ranks]
    return Meaning(key, unit, tuple(dict.fromkeys(roles)), key in _SURE_ROLE_OF)


def receiver_id(name: str) -> str:
    """Return the id of the receiver that a column stands for, which is its name without "(dBm)"."""
    return re.sub(r"\s*[(\[]dbm[)\]]$", "", name, flags=re.IGNORECASE)


def role_and_unit(text: str) -> tuple[str, str]:
    """Return the role and the unit in text such as "x" or "time_ms". Raises ValueError if it is no role."""
    meaning = meaning_of(text)
    if meaning.key in ROLES:
        return meaning.key, meaning.unit
    if meaning.roles:
        return meaning.roles[0], meaning.unit
    raise ValueError(f"{text!r} is no role. Use one of {', '.join(ROLES)}")
