"""Whatever is passed in, the answer is a result or an InputError that names the cause."""

from contextlib import suppress

import numpy as np
import pytest

from surefix import InputError
from surefix.risk import METHODS, Losses, certify, labels_needed, passes, plan_folds

CLEAN = np.zeros((30, 2))


def clean_at(grid):
    return Losses(np.zeros((30, len(grid))))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Losses(CLEAN + 1.5), "run from 1.5 to 1.5"),
        (lambda: Losses(CLEAN + np.nan), "hold NaN"),
        (lambda: Losses(CLEAN[:, 0]), r"shape \(30,\)"),
        (lambda: Losses([[0, 1], [0]]), "rows of one length"),
        (lambda: Losses([["0"]]), "real numbers"),
        (lambda: Losses(CLEAN, pool_size=100), "needs pseudo"),
        (lambda: Losses(CLEAN, CLEAN[:9], pool_size=100), r"pseudo losses have shape \(9, 2\)"),
        (lambda: Losses(CLEAN, folds=0), "folds is 0"),
        (lambda: passes("rcps-cppi", Losses(CLEAN, CLEAN, CLEAN, 30), 0.1, 0.1), "needs pool"),
        (lambda: passes("rcps-cppi", Losses(CLEAN, CLEAN, lambda *_: CLEAN, 90), 0.1, 0.1), "pool losses have shape"),
        (lambda: passes("best", Losses(CLEAN), 0.1, 0.1), "no method 'best'"),
        (lambda: passes("rcps", CLEAN, 0.1, 0.1), r"Losses\(array\)"),
        (lambda: passes("rcps", Losses(CLEAN), 0, 0.1), "alpha is 0"),
        (lambda: passes("rcps", Losses(CLEAN), 0.1, 90), "delta is 90"),
        (lambda: certify("rcps", np.array([2, 1], np.uint8), clean_at, 0.1, 0.1), "must rise"),
        (lambda: certify("rcps", [np.nan], clean_at, 0.1, 0.1), "NaN"),
        (lambda: certify("rcps", [1], lambda grid: Losses(CLEAN), 0.1, 0.1), "returned 2 column"),
        (lambda: certify("rcps", [1, 2], Losses(CLEAN), 0.1, 0.1), "must be a function"),
        (lambda: plan_folds("rcps-cppi", -3), "samples is -3"),
        (lambda: labels_needed("rcps", 1e-12, 0.1), "over 10,000,000 samples"),
    ],
)
def test_the_error_names_the_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_lists_serve_as_arrays():
    errors = list(range(22))
    found = certify("rcps", [10, 21, 30], lambda grid: Losses([[e > g for g in grid] for e in errors]), 0.1, 0.1)
    assert found == 21


@pytest.mark.parametrize("method", METHODS)
def test_no_odd_argument_raises_anything_else(method):
    odd_values = [None, "0.1", -1, 0, 2.5, 5e-324, np.nan, np.inf, 1j, [], [[]], {}, CLEAN, CLEAN[:0], object()]

    def passes_on(*fields):
        return passes(method, Losses(*fields), 0.1, 0.1)

    calls = {
        passes_on: (CLEAN, CLEAN, lambda _, rows: CLEAN[rows], 30, 5),
        passes: (method, Losses(CLEAN), 0.1, 0.1),
        certify: (method, np.arange(2.0), clean_at, 0.1, 0.1),
        plan_folds: (method, 30, 5),
        labels_needed: (method, 0.5, 0.1, 5),
    }
    for function, good in calls.items():
        function(*good)
        for place in range(len(good)):
            for odd in odd_values:
                with suppress(InputError):
                    function(*good[:place], odd, *good[place + 1 :])
