"""The radio map: what each receiver hears at each cell of the site, and how that is fitted to a survey."""

from surefix._radio.floor_plan import FloorPlan
from surefix._radio.groups import nearby_groups
from surefix._radio.layout import Layout, fit_layout_map
from surefix._radio.likelihood import log_likelihood
from surefix._radio.map_fitting import SpotSignals, fit_radio_map
from surefix._radio.offsets import learn_offsets
from surefix._radio.radio_map import RadioMap, cell_weights, independent_share
from surefix._radio.reference import FittedReference, Reference, SpotReference

__all__ = [
    "FittedReference",
    "FloorPlan",
    "Layout",
    "RadioMap",
    "Reference",
    "SpotReference",
    "SpotSignals",
    "cell_weights",
    "fit_layout_map",
    "fit_radio_map",
    "independent_share",
    "learn_offsets",
    "log_likelihood",
    "nearby_groups",
]
