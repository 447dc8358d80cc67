"""Magnitudes and locations travel with their events, and the usual catalogues need no names."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hawkes_ppl as hp

COMCAT = """time,latitude,longitude,depth,mag,magType,nst,net,id,updated,place,type
2020-01-03T00:00:30.500Z,35.5,-117.25,8.1,4.25,ml,,ci,ci3,2021-01-01T00:00:00.000Z,"9 km W of A, CA",earthquake
2019-12-31T12:00:00.000Z,35.75,-117.5,2.0,3.5,mw,12,ci,ci1,2021-01-01T00:00:00.000Z,"B, CA",earthquake
"""  # noqa: E501
FDSN = """#EventID | Time | Latitude | Longitude | Depth/km | Author | MagType | Magnitude | EventLocationName
3|2020-01-03T00:00:30.5|35.5|-117.25|8.1|X|ML|4.25|NORTH OF A, CALIFORNIA
1|2019-12-31T12:00:00|35.75|-117.5|2.0|X|Mw|3.5|B
"""  # noqa: E501
ZMAP = """-117.5\t35.75\t2019.9986\t12\t31\t3.5\t2.0\t12\t0\t0.0
-117.25\t35.5\t2020.0055\t1\t3\t4.25\t8.1\t0\t0\t30.5
"""
FORMS = {
    "ComCat": COMCAT,
    "FDSN": FDSN,
    "FDSN without spaces": FDSN.replace(" | ", "|"),
    "ZMAP": ZMAP,
    "ZMAP with whole years": ZMAP.replace(".9986", "").replace(".0055", "").replace("\t", "  "),
    "ZMAP with trailing tabs": ZMAP.replace("\n", "\t\n"),
    "ZMAP with commas": ZMAP.replace("\t", ","),
    "ZMAP with a rounded year": ZMAP.replace("2019.9986", "2020.00"),
}


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("form", FORMS)
def test_a_catalogue_is_read_with_no_column_names(form, ending, tmp_path):
    content = FORMS[form].replace("\n", ending).encode()
    (path := tmp_path / "catalogue.txt").write_bytes(content)
    for source in (path, io.BytesIO(content)):
        events = hp.read_events(source)
        assert_allclose(events.times - events.start, [0, 2.5 + 30.5 / 86_400])
        assert events.calendar()[0].tz_localize(None) == pd.Timestamp("2019-12-31 12:00")
        assert_array_equal(events.magnitudes, [3.5, 4.25])
        assert_array_equal(events.locations, [[-117.5, 35.75], [-117.25, 35.5]])
        assert events.geographic


def test_the_marks_follow_their_events_through_sorting_splitting_and_a_file(tmp_path):
    events = hp.Events([3, 1, 2], magnitudes=[5, np.nan, 4], locations=[[0, 3], [0, 1], [0, 2]])
    events.to_csv(tmp_path / "events.csv")
    read = hp.read_events(tmp_path / "events.csv", time="time", magnitude="magnitude", x="x", y="y")
    later = read.split(at=1.5)[1]
    assert_array_equal(later.magnitudes, [4, 5])
    assert_array_equal(later.locations[:, 1], later.times)
    assert np.isnan(later.history.magnitudes).all()
    assert not later.geographic


def test_a_bad_mark_in_a_file_is_given_with_its_line():
    with pytest.raises(ValueError, match=r"(?s)may be swapped"):
        hp.read_events(io.StringIO(COMCAT.replace("latitude,longitude", "longitude,latitude")))
    with pytest.raises(ValueError, match=r"magnitude is no number.*line 3"):
        hp.read_events(io.StringIO(COMCAT.replace("3.5,mw", "big,mw")))
    with pytest.raises(ValueError, match="needs longitude and latitude"):
        hp.read_events(io.StringIO(COMCAT), time="time", longitude="longitude")
