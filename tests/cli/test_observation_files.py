import contextlib
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.cli.observation_files import read_observations
from pyprob_like.cli.tables import Names


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(tmp_path / name, lambda: Names(["in_bed", "z"], ["beta"]))

    return read


@pytest.mark.filterwarnings("ignore:Passed over")
@pytest.mark.parametrize(
    "content",
    [
        "in_bed\n3\n8.5",
        "\ufeffin_bed\r\n3\r\n8.5\r\n\r\n",
        "date,in_bed\n1,3\n2,8.5\n".encode("utf-16"),
        "année;in_bed\n1;3\n2;8.5\n".encode("cp1252"),
        'A title, with a comma\n\ndate\t In Bed \n1\t"3"\n\t\n2\t 85e-1\n',
        "date,in_bed,\r1,3,\r2,+8.50,\r",
        '{"in_bed": [3, 8.5]}',
    ],
)
def test_ordinary_forms_give_the_same_data(read, content):
    assert read(content) == {"in_bed": [3, 8.5]}


def test_what_is_not_plain_data_is_said_aloud(read):
    with pytest.warns(pp.InferenceWarning) as caught:
        assert read("day,in_bed,beta\n1,,2\n2,NA,2\n3,4,2") == {"in_bed": [None, None, 4], "beta": [2, 2, 2]}
    said = " ".join(str(warning.message) for warning in caught)
    assert all(words in said for words in ("name: 'day'", "latent 'beta'", "2 of the 3 values of 'in_bed'"))


def test_a_quoted_empty_cell_in_one_column_is_missing(read):
    with pytest.warns(pp.InferenceWarning, match="2 of the 3"):
        assert read('z\n""\n1\n""\n') == {"z": [None, 1, None]}


@pytest.mark.filterwarnings("ignore:Passed over")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("in_bed\n", "no rows"),
        ("inbed\n3", "Did you mean 'in_bed'"),
        ("3\n8", "No column"),
        ("in_bed,in_bed\n1,2", "two columns"),
        ("in_bed\n3\n\n8", "line 3 is empty"),
        ("in_bed\n3\n8,5", "line 3 has 2 cells"),
        ("z,in_bed\n3", "line 2 has 1 cells"),
        ("z;in_bed\n1;1.234", "line 2, column 'in_bed'.*thousands"),
        ('z,in_bed\n1,"1,234"', "line 2, column 'in_bed': '1,234' is not a finite number"),
        ("day,in_bed\n1,3\nTotal,3", "line 3 sums up"),
        ("z,in_bed\n1,\n2,", "'in_bed' .* has no values"),
        ("in_bed\nnan", "not a finite number"),
        ("in_bed\n1_0", "not a finite number"),
        ('{"z": 1, "z": 2}', "'z' 2 times"),
        ('{"z": 1,}', "not valid JSON.*line 1"),
        ("[1, 2]", "must hold an object"),
        (b"PK\3\4\0\0", "not text"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(read, content, message):
    with pytest.raises(pp.ObservationError, match=message):
        read(content)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_any_number_is_read_exactly(read, values):
    assert read("z\n" + "\n".join(map(repr, values))) == {"z": values}


@given(st.binary() | st.text('z1.,;\t"\n\r {[').map(str.encode))
def test_no_bytes_give_any_other_error(read, content):
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(pp.ObservationError):
        assert isinstance(read(content), dict | list)
