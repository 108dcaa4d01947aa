"""Two made-up buildings. Lengths are in metres."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Building:
    """Describes a made-up building with one floor: its size, its rooms and where its receivers are."""

    size: tuple[float, float]
    rooms: dict[str, tuple[float, float, float, float]]  # left, bottom, right, top
    receivers: dict[str, tuple[float, float]]


OFFICE = Building(
    size=(30.0, 18.0),
    rooms={
        "Workshop": (0, 0, 12, 7.5),
        "Store": (12, 0, 20, 7.5),
        "Loading bay": (20, 0, 30, 7.5),
        "Corridor": (0, 7.5, 30, 10.5),
        "Office": (0, 10.5, 9, 18),
        "Kitchen": (9, 10.5, 18, 18),
        "Lab": (18, 10.5, 30, 18),
    },
    receivers={
        "ap01": (1, 1),
        "ap02": (10, 5),
        "ap03": (16, 1),
        "ap04": (22, 6),
        "ap05": (29, 1),
        "ap06": (2, 9),
        "ap07": (28, 9),
        "ap08": (1, 17),
        "ap09": (8, 12),
        "ap10": (14, 17),
        "ap11": (20, 12),
        "ap12": (28, 17),
    },
)
HOME = Building(
    size=(12.0, 9.0),
    rooms={
        "Lounge": (0, 0, 5, 4.5),
        "Hall": (5, 0, 8, 9),
        "Study": (8, 0, 12, 4),
        "Kitchen": (0, 4.5, 5, 9),
        "Bath": (8, 4, 12, 6),
        "Bedroom": (8, 6, 12, 9),
    },
    receivers={
        "lounge": (0.5, 0.6),
        "hall": (6.5, 0.5),
        "study": (11.5, 1.0),
        "kitchen": (0.6, 8.4),
        "landing": (6.0, 8.0),
        "bedroom": (11.4, 8.3),
    },
)

# The office is the default everywhere.
SIZE = OFFICE.size
ROOMS = OFFICE.rooms
RECEIVERS = tuple(OFFICE.receivers)
