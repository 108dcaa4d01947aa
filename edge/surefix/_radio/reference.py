"""What the site sounded like when it was surveyed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from surefix._base import Floats
from surefix._radio.map_fitting import SpotSignals, fit_radio_map
from surefix._radio.radio_map import RadioMap


class Reference(Protocol):
    """Gives a bundle's surveyed spots and its radio map, however its format stores them."""

    @property
    def places(self) -> Floats:
        """Return the (spots, 3) x, y and floor of each spot, in the survey's coordinates. No floor is NaN."""

    @property
    def noise(self) -> float:
        """Return the dB by which the scans at one spot differ from their mean."""

    @property
    def radio_map(self) -> RadioMap:
        """Return the radio map, which has a row for each of the bundle's receivers."""


@dataclass(frozen=True)
class FittedReference:
    """Holds the surveyed spots, and the map that `export` fitted to the training spots."""

    places: Floats
    radio_map: RadioMap

    @property
    def noise(self) -> float:
        """Return the dB by which the scans at one spot differ from their mean."""
        return self.radio_map.noise


@dataclass(frozen=True)
class SpotReference:
    """Holds the signals at each spot, as format 1 stored them. The map is fitted when it is first needed."""

    places: Floats
    signals: SpotSignals

    @property
    def noise(self) -> float:
        """Return the dB by which the scans at one spot differ from their mean."""
        return self.signals.noise

    @cached_property
    def radio_map(self) -> RadioMap:
        """Fit the radio map to the stored signals, and return it."""
        return fit_radio_map(self.signals)
