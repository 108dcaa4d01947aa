"""Made-up sites, and traffic in them, for the demo, the tests and the benchmarks."""

from surefix_calibrator._simulation.buildings import HOME, OFFICE, RECEIVERS, ROOMS, SIZE, Building
from surefix_calibrator._simulation.site import SimulatedSite, write_site_file, write_wide
from surefix_calibrator._simulation.traffic import (
    START,
    Feed,
    LabeledReading,
    Route,
    readings_along,
    stay,
    surveyed_readings,
    wander,
    with_slow_fading,
    write_long,
)

__all__ = [
    "HOME",
    "OFFICE",
    "RECEIVERS",
    "ROOMS",
    "SIZE",
    "START",
    "Building",
    "Feed",
    "LabeledReading",
    "Route",
    "SimulatedSite",
    "readings_along",
    "stay",
    "surveyed_readings",
    "wander",
    "with_slow_fading",
    "write_long",
    "write_site_file",
    "write_wide",
]
