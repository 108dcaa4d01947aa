"""Made-up sites, for the demo, the tests and the benchmarks."""

from surefix_calibrator._simulation.office import RECEIVERS, ROOMS, SIZE, SimulatedSite, write_site_file, write_wide

__all__ = ["RECEIVERS", "ROOMS", "SIZE", "SimulatedSite", "write_site_file", "write_wide"]
