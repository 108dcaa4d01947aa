"""Checks a survey's positions against each other: buildings that overlap, and coordinates that seem mistyped."""

import logging
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from surefix._base import Array, Floats, InputError, Ints
from surefix._geometry import Frame, may_be_shuffled_walk
from surefix._signals import SILENCE, Readings, Scans, receiver_key
from surefix_calibrator._tables.labelling import ReadFile
from surefix_calibrator._tables.strays import find_strays
from surefix_calibrator._tables.wording import flag

log = logging.getLogger(__name__)

_STRAYS_NAMED = 5
_ROWS_AT_ONCE = 2048
_MOST_CELLS = 2**23  # places times receivers, which is 32 MB; a larger survey is checked by its positions alone
_MOST_BUILDINGS = 50
_PLACES_COMPARED = 600  # of each building

# A building overlaps another if this share of its places are nearer to a place of the other building than its own
# places usually are to each other.
_OVERLAP_SHARE = 0.25
_NEARER = 0.75  # times the usual spacing; below 1, since wings that only touch are a whole spacing apart

# Two scans from one position are normally more alike than scans from two random positions. Two sites are suspected if
# scans from one position differ this many times as much, or share no receiver.
_UNLIKE = 2.0
_LEAST_UNLIKE = 0.02  # the least cosine distance that draws a warning; noise of 5 dB gives half of this
_FEWEST_REVISITS = 10


def check_places(files: Sequence[ReadFile], contents: Sequence[Scans | Readings]) -> None:
    """Check the places of a site's labelled files. Raises InputError if two buildings overlap."""
    crs = files[0].crs
    if crs is None or any(file.crs != crs for file in files):
        return  # files in different coordinate systems are refused later, when they are joined
    places, place_of = _distinct([(content.labels.position, content.labels.floor) for content in contents])
    frame = Frame.around(np.median(places[:, :2], axis=0, keepdims=True), crs)
    _refuse_overlapping_buildings(files, frame)
    if files[0].reader.options.sets_radius:
        for file, content in zip(files, contents, strict=True):
            _warn_if_shuffled(file, content, frame)
    seems_two_sites = _warn_of_two_sites(files, contents, place_of)
    if not seems_two_sites and files[0].reader.options.sets_radius:
        _warn_of_strays(files, places, frame, _loudness(contents, place_of, len(places)))


def _warn_if_shuffled(file: ReadFile, content: Scans | Readings, frame: Frame) -> None:
    """Warn if the rows may be those of a walk in shuffled order, which would be counted as separate spots."""
    if may_be_shuffled_walk(content.labels, frame.to_ground(content.labels.position)):
        log.warning(
            "%s: its positions lie close together, in no order and with no times, and count as separate spots. If "
            "they are the shuffled rows of a walk, the radius will be too small: restore their order, or add times",
            file.reader.path,
        )


def _distinct(parts: list[tuple[Floats, Floats]]) -> tuple[Floats, list[Ints]]:
    """Return the distinct places of all `parts`, and for each part the index of each row's place.

    A part is a pair of positions and floors. The places are (places, 3): x, y and floor.
    """
    rows = np.concatenate([np.column_stack([position, np.nan_to_num(floor)]) for position, floor in parts])
    # Most rows repeat the one before. They are dropped first, because `np.unique` is slow on many rows.
    is_new = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
    places, place_of_new = np.unique(rows[is_new], axis=0, return_inverse=True)
    place_of = place_of_new[np.cumsum(is_new) - 1]
    return places, np.split(place_of, np.cumsum([len(position) for position, _ in parts])[:-1])


def _refuse_overlapping_buildings(files: Sequence[ReadFile], frame: Frame) -> None:
    """Raise InputError if the places of two named buildings lie on the same coordinates."""
    named = [file for file in files if "building" in file.rows]
    if not named:
        return
    rows = [file.rows for file in named]
    # Floors are ignored here. Otherwise one building could be mistaken for the upper floors of another.
    places, place_of = _distinct([(part["position"], np.zeros(part.count)) for part in rows])
    building = np.concatenate([part["building"] for part in rows])
    names = [name for name in dict.fromkeys(building) if name][:_MOST_BUILDINGS]
    places_in = {name: places[np.unique(np.concatenate(place_of)[building == name])] for name in names}
    for first, second in permutations(names, 2):
        if _overlap(places_in[first], places_in[second], frame) < _OVERLAP_SHARE:
            continue
        layout = named[0].places_layout
        column = layout.reference(layout.roles["building"])
        ignore = layout.flag_to_ignore(layout.roles["building"])
        raise InputError(
            f"{', '.join(str(file.places_path) for file in named)}: the buildings {first!r} and {second!r} lie on the "
            "same coordinates, so a position could not say which is meant. Make a bundle for each, with "
            f"{flag('--only', f'{column}={first}')} and so on. If they are one site, pass {ignore}."
        )


def _overlap(own: Floats, other: Floats, frame: Frame) -> float:
    """Return the share of the places in `own` that lie close to a place in `other`, ignoring floors.

    Both are (places, 3). Close means well within the usual spacing between the places in `own`.
    """
    # Thin both sets, to bound the size of the distance matrices.
    sample = frame.to_ground(own[:: len(own) // _PLACES_COMPARED + 1, :2])
    others = frame.to_ground(other[:: len(other) // (4 * _PLACES_COMPARED) + 1, :2])
    spacing = 0.0
    if len(sample) > 1:
        # Column 0 of the sorted distances is each place's own, so column 1 is its nearest neighbour's.
        spacing = np.median(np.sort(np.linalg.norm(sample[:, None] - sample, axis=2), axis=1)[:, 1])
    nearest = np.linalg.norm(sample[:, None] - others, axis=2).min(axis=1)
    return float(np.mean(nearest <= _NEARER * spacing))


def _warn_of_two_sites(files: Sequence[ReadFile], contents: Sequence[Scans | Readings], place_of: list[Ints]) -> bool:
    """Warn if the signals show two buildings or floors on the same coordinates. Return whether they do.

    It compares the first and the last scan at each position. On one site those are far more alike than scans from any
    two positions are.
    """
    scans = [content for content in contents if isinstance(content, Scans)]
    if len(scans) < len(contents):
        return False
    place = np.concatenate(place_of)
    _, first_rows = np.unique(place, return_index=True)
    _, rows_from_end = np.unique(place[::-1], return_index=True)
    last_rows = len(place) - 1 - rows_from_end
    revisited = np.flatnonzero(first_rows != last_rows)
    revisited = revisited[:: len(revisited) // _PLACES_COMPARED + 1]
    if len(revisited) < _FEWEST_REVISITS:
        return False
    first_scans = _unit_vectors(scans, first_rows[revisited])
    last_scans = _unit_vectors(scans, last_rows[revisited])
    # Both are median cosine distances between scans.
    at_one_place = 1 - np.median((first_scans * last_scans).sum(axis=1))
    at_any_two = 1 - np.median(first_scans @ first_scans.T)
    if at_one_place < np.clip(_UNLIKE * at_any_two, _LEAST_UNLIKE, 1):
        return False
    log.warning(
        "%s: scans at one position sound like two places, as if two buildings or floors lay on the same coordinates. "
        "If so, name the floors with --column floor=NAME, or make a bundle for each (--only COLUMN=VALUE picks rows)",
        ", ".join(str(file.reader.path) for file in files),
    )
    return True


def _unit_vectors(tables: list[Scans], rows: Ints) -> Floats:
    """Return the chosen scans as vectors of dB above silence, each scaled to a length of 1.

    `rows` indexes the scans of all the `tables`, laid end to end. The shape is (rows, receivers).
    """
    receivers = list({receiver_key(name): name for scans in tables for name in scans.receivers}.values())
    rssi = np.empty((len(rows), len(receivers)), dtype=np.float32)
    start = 0
    for scans in tables:
        is_here = (rows >= start) & (rows < start + len(scans))
        rssi[is_here] = scans.take(rows[is_here] - start).aligned(receivers)
        start += len(scans)
    loudness = np.nan_to_num(np.maximum(rssi - SILENCE, 0))
    return np.asarray(loudness / np.maximum(np.linalg.norm(loudness, axis=1, keepdims=True), 1e-6))


def _loudness(contents: Sequence[Scans | Readings], place_of: list[Ints], places: int) -> Floats:
    """Return (places, receivers) mean dB above silence. A receiver that a scan did not hear counts as silent."""
    keys = dict.fromkeys(receiver_key(name) for content in contents for name in content.receivers)
    if places * len(keys) > _MOST_CELLS:
        return np.zeros((places, 1), dtype=np.float32)
    column_of = {key: column for column, key in enumerate(keys)}
    totals = np.zeros((places, len(keys)), dtype=np.float32)
    counts = np.zeros((places, len(keys)), dtype=np.float32)
    for content, place in zip(contents, place_of, strict=True):
        columns = np.array([column_of[receiver_key(name)] for name in content.receivers], dtype=np.intp)
        if isinstance(content, Readings):
            np.add.at(totals, (place, columns[content.receiver]), np.maximum(content.rssi - SILENCE, 0))
            np.add.at(counts, (place, columns[content.receiver]), 1)
            continue
        counts += np.bincount(place, minlength=places)[:, None]
        for start in range(0, len(content), _ROWS_AT_ONCE):
            rssi = content.rssi[start : start + _ROWS_AT_ONCE]
            row, column = np.nonzero(rssi > SILENCE)
            np.add.at(totals, (place[start + row], columns[column]), rssi[row, column] - SILENCE)
    return totals / np.maximum(counts, 1)


def _warn_of_strays(files: Sequence[ReadFile], places: Floats, frame: Frame, loudness: Floats) -> None:
    """Warn of each place whose coordinates may be mistyped."""
    strays = find_strays(frame.to_ground(places[:, :2]), loudness)
    for stray in strays[:_STRAYS_NAMED]:
        evidence = f"it is {stray.metres:,.0f} m from the nearest other"
        if stray.sounds_like is not None:
            evidence = (
                f"its signals are like those at {_written(places[stray.sounds_like])}, {stray.metres:,.0f} m away"
            )
        log.warning(
            "%s may be mistyped: %s. It is used as it is, and one wrong position can make every circle larger",
            _described(files, places[stray.place]),
            evidence,
        )
    if len(strays) > _STRAYS_NAMED:
        log.warning("%d more positions are as doubtful", len(strays) - _STRAYS_NAMED)


def _described(files: Sequence[ReadFile], place: Array) -> str:
    """Return the file, line and any name of the first row at this x, y and floor."""
    for file in files:
        rows = file.rows
        is_there = (rows["position"] == place[:2]).all(axis=1) & (np.nan_to_num(rows.numbers("floor")) == place[2])
        if is_there.any():
            first = rows.take(np.flatnonzero(is_there)[[rows["line"][is_there].argmin()]])
            name = first.texts("spot")[0] or first.texts("room")[0]
            where = f"{file.reader.path}, {file.reader.sheet.row_word} {first['line'][0]}"
            of_spot = f" of {name!r}" if name else ""
            return f"{where}: the position {_written(place)}{of_spot}"
    return f"The position {_written(place)}"


def _written(place: Array) -> str:
    return f"{place[0]:.9g}, {place[1]:.9g}"
