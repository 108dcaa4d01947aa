"""Places: a survey's coordinates and ground metres, the spots that count as independent samples, and the site file
with its plans and rooms.
"""

from surefix._geometry.frame import Crs, Frame, metres_per_degree
from surefix._geometry.site import Site
from surefix._geometry.spots import at_most_per_spot, find_spots, spot_means, spot_weights

__all__ = ["Crs", "Frame", "Site", "at_most_per_spot", "find_spots", "metres_per_degree", "spot_means", "spot_weights"]
