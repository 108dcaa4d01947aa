"""Places: a survey's coordinates and ground metres, the spots that count as independent samples, and the site file
with its plans and rooms.
"""

from surefix._geometry.frame import Crs, Frame, metres_per_degree
from surefix._geometry.patches import SAME_PLACE
from surefix._geometry.site import LARGEST_IMAGE, Box, Georeference, Plan, Receiver, Room, Site, SiteFile, image_type
from surefix._geometry.site_problems import rooms_around, site_problems
from surefix._geometry.spots import at_most_per_spot, find_spots, may_be_shuffled_walk, spot_means, spot_weights

__all__ = [
    "LARGEST_IMAGE",
    "SAME_PLACE",
    "Box",
    "Crs",
    "Frame",
    "Georeference",
    "Plan",
    "Receiver",
    "Room",
    "Site",
    "SiteFile",
    "at_most_per_spot",
    "find_spots",
    "image_type",
    "may_be_shuffled_walk",
    "metres_per_degree",
    "rooms_around",
    "site_problems",
    "spot_means",
    "spot_weights",
]
