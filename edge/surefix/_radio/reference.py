"""What the site sounded like when it was surveyed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from surefix._base import Floats
from surefix._radio.map_fitting import SpotSignals, fit_radio_map
from surefix._radio.radio_map import RadioMap


class Reference(Protocol):
    @property
    def places(self) -> Floats:
        """(spots, 3) x and y in the survey's coordinates, and the floor or NaN."""

    @property
    def noise(self) -> float:
        """dB by which the scans at one spot differ from their mean."""

    @property
    def radio_map(self) -> RadioMap:
        """With a row for each of the bundle's receivers."""


@dataclass(frozen=True)
class FittedReference:
    """With the map that `export` fitted to the training spots."""

    places: Floats
    radio_map: RadioMap

    @property
    def noise(self) -> float:
        return self.radio_map.noise


@dataclass(frozen=True)
class SpotReference:
    """With the signals at each spot, as format 1 stored them. The map is fitted when it is first needed."""

    places: Floats
    signals: SpotSignals

    @property
    def noise(self) -> float:
        return self.signals.noise

    @cached_property
    def radio_map(self) -> RadioMap:
        return fit_radio_map(self.signals)
