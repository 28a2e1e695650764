"""A given exposure that fits, but probably answers another question."""

import numpy as np
import pytest

from tests.sample.frames import households, read

DATA = households(sizes=(3, 5)).assign(arm=lambda d: d.hh % 2, poor=lambda d: 1 * (d.k < 70))
AID = DATA.assign(z=DATA.arm * DATA.poor)
GIVEN = "y ~ z | exposure(hh, given=arm)"


def doubts(formula, data, **options):
    return " ".join(note.text for note in read(formula, data, **options)[1].notes if note.serious)


@pytest.mark.parametrize(
    "poor",
    [AID.poor, AID.poor == 0, AID.poor.map({0: "rich", 1: "poor"}), AID.poor.mask(AID.id % 9 == 0)],
)
def test_a_column_that_decides_who_is_treated_is_named(poor):
    assert "subsets=poor" in doubts(GIVEN, AID.assign(poor=poor, lists=[[1]] * len(AID)))


def test_no_doubt_once_eligibility_has_a_role_or_decides_nothing():
    assert not doubts("y ~ z | exposure(hh, given=arm, subsets=poor)", AID)
    assert not doubts(GIVEN, AID, focal=AID.poor == 0)
    assert not doubts(GIVEN, AID, reserved=("poor",))
    assert not doubts(GIVEN, DATA.assign(z=DATA.z * DATA.arm, took=DATA.z * DATA.arm))


def test_a_count_that_includes_the_unit():
    total = DATA.groupby("hh").z.transform("sum")
    assert "itself included" in doubts(GIVEN, DATA.assign(arm=total))
    assert not doubts(GIVEN, DATA.assign(arm=total - DATA.z))
    assert not doubts(GIVEN, DATA.assign(z=DATA.arm * ~DATA.hh.duplicated()))


def test_a_code_that_holds_own_treatment():
    coded = DATA.assign(arm=10 * DATA.poor + DATA.z)
    assert "own treatment too" in doubts(GIVEN, coded)
    assert "own treatment too" in doubts(GIVEN, coded.assign(hh=DATA.id))
    assert not doubts(GIVEN, DATA.assign(arm=DATA.hh % 3, z=DATA.hh % 3 > 0))
    assert not doubts(GIVEN, DATA.assign(arm=np.arange(len(DATA))))
