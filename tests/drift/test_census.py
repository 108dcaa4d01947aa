"""Which unsurveyed receivers the monitor reports as new."""

from surefix._drift.census import Census
from surefix._signals import ReceiverColumns


def test_an_unsurveyed_receiver_that_only_says_not_heard_has_not_appeared():
    columns = ReceiverColumns(["hall"], (-100.0,))
    census = Census(columns)
    scan = {"hall": -60, "attic": -70, "cellar": -100}
    for _ in range(100):
        census.add(scan, columns.matrix([scan])[0])
    assert census.appeared() == ("attic",)
