"""The reports of separate tasks add up to that of the whole analysis."""

from collections import Counter

from xr_wenkf.analysis.report import Report


def test_reports_add_up_field_by_field():
    top, bottom = (("level", 0),), (("level", 9),)
    one = Report(
        statuses=Counter(used=3, outlier=0),
        unused=["a"],
        identical=1,
        mismatches={"t": "far"},
        inflations={top: 1.1},
        archive="weight 0.5",
        strongest={"t": (2.0, top), "u": (1.0, top)},
    )
    other = Report(
        statuses=Counter(used=4, masked=1),
        unused=["b"],
        identical=2,
        mismatches={"u": "far"},
        inflations={bottom: 1.2},
        archive="weight 0.5",
        strongest={"t": (1.0, bottom), "u": (3.0, bottom)},
    )
    total = one + other
    assert dict(total.statuses) == {"used": 7, "outlier": 0, "masked": 1}
    assert (total.unused, total.identical, set(total.mismatches)) == (["a", "b"], 3, {"t", "u"})
    assert total.inflations == {top: 1.1, bottom: 1.2}
    assert total.archive == "weight 0.5"
    assert total.strongest == {"t": (2.0, top), "u": (3.0, bottom)}
    assert one.statuses == Counter(used=3)
    assert Report() + one == one == one + Report()
