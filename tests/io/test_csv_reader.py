import csv
import functools
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonsmooth_jax.io import FileFormatError, FileFormatWarning, Limits, read_dataset
from tests.io.fuzzing import damaged, read_or_none

read_csv = functools.partial(read_dataset, format="csv")
pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "âge,dose,Price\n1,0.5,1234.5\n-2,0.001,20\n3,2.25,-7.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "mark": "\ufeff" + CLEAN,
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": SEMICOLONS,
    "tabs with decimal commas": SEMICOLONS.replace(";", "\t"),
    "quoted decimal commas": '"' + SEMICOLONS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "continental thousands": SEMICOLONS.replace("1234,5", "1.234,5"),
    "spaced thousands": SEMICOLONS.replace("1234,5", "1\u202f234,5"),
    "typographic minus": CLEAN.replace("-", "−"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "title": "Trial 7\n\n" + CLEAN,
    "padded title": "Trial 7,,\nExported,2024,\n,,\n" + CLEAN,
    "title with commas": "Trial 7, site B, March\n" + CLEAN,
    "separator line": "sep=;\n" + SEMICOLONS,
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", "\xa0\n "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "empty first column": "," + CLEAN.replace("\n", "\n,"),
    "aligned with spaces": CLEAN.replace(",", "    ").replace("\n", " \n  "),
    "savetxt": "# " + CLEAN,
    "decomposed accent": CLEAN.replace("â", "a\u0302"),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_result(saved, form):
    data = read_csv(saved(FORMS[form]), target=" PRICE")
    assert data.X.tolist() == [[1, 0.5], [-2, 0.001], [3, 2.25]]
    assert data.y.tolist() == [1234.5, 20, -7.5]
    assert (data.feature_names, data.target_name) == (("âge", "dose"), "Price")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,y\n1,,3\n4,5,6\n", r"line 2: in column 2 \('b'\), the value is missing"),
        ("a,b,y\nNA,NA,NA\n4,5,6\n", r"line 2: in column 1 .*missing \('NA'\)"),
        ("a,b,y\n1,x,3,4\n4,5,6\n7,8,9\n", "line 2: the row has 4 cells"),
        ("a,b,y\nkg,cm,s\n4,5,6\n", "line 2: in column 1 .*'kg' is not a finite number"),
        ("a,b,y\n1,2,3\n\n4,5\n", r"line 4: in column 3 \('y'\), the value is missing"),
        ("a,b,y\n1,2,3\n4,inf,6\n", "line 3: in column 2 .*'inf' is not"),
        ("a,b,y\n1,2,3\n4,1_0,6\n", "line 3: in column 2 .*'1_0' is not"),
        ("a,b,y\n1,2,3\n4,5,6,7\n", "line 3: the row has 4 cells, but the header has 3"),
        ("a,b,y\n1,5,2,5,3,5\n4,5,5,5,6,5\n", "line 2: the row has 6 cells"),
        ("a;y\n1,5;2\n2.5;3\n", "line 3: .*'2.5' is not a finite number with ','"),
        ('a,y\n"1,234",2\n5,3\n', "line 2: '1,234' may have a decimal mark or"),
        ('a,y\n1,2\n3,"4\n5,6\n', "line 3: a quotation mark is never closed"),
        ("a,,y\n1,2,3\n", "line 2: column 2 has a value but no name"),
        ("a,a,y\n1,2,3\n", "2 columns are called 'a'"),
        ("a,y\n", "no rows of data"),
        ("y\n1\n2\n", "there is one column"),
        ("\n \n", "the file is empty"),
    ],
)
def test_faults_are_placed(saved, text, message):
    with pytest.raises(FileFormatError, match=message):
        read_csv(saved(text))


def test_choice_of_columns(saved):
    path = saved("id,Label,a,b\nx7,1,2,3\nx8,4,5,6\n")
    assert read_csv(path, ignore=["ID"]).y.tolist() == [1, 4]
    assert read_csv(path, ignore=["id", "label"]).y.tolist() == [3, 6]
    assert read_csv(path, ignore=["1"], target="3").feature_names == ("Label", "b")
    with pytest.raises(FileFormatError, match=r"no column is called 'c'. The columns are 'id', "):
        read_csv(path, target="c")


def test_row_names_and_missing_header_are_announced(saved):
    with pytest.warns(FileFormatWarning, match="row names"):
        assert read_csv(saved(",a,y\n0,1,2\n1,3,4\n")).X.tolist() == [[1], [3]]
    with pytest.warns(FileFormatWarning, match="no header"):
        data = read_csv(saved("1,2,3\n4,5,6\n"))
    assert (data.X.tolist(), data.feature_names) == ([[1, 2], [4, 5]], ("1", "2"))


@pytest.mark.parametrize("labels", [False, True])
def test_names_may_be_numbers(saved, labels):
    last = ["yes", "no", "yes", "no"] if labels else "3698"
    rows = "".join(f"1,2,{cell}\n" for cell in last)
    data = read_csv(saved("400,402,kind\n" + rows), target="kind", labels=labels)
    assert (data.feature_names, len(data.y)) == (("400", "402"), 4)


def test_labels(saved):
    data = read_csv(saved("a;b;kind\n1,5;2; spam\n2;3;ham \n"), labels=True)
    assert (data.X.tolist(), data.y.tolist()) == ([[1.5, 2], [2, 3]], ["spam", "ham"])
    with pytest.raises(FileFormatError, match=r"line 3: in column 2 .*missing"):
        read_csv(saved("a,kind\n1,spam\n2,\n"), labels=True)


def test_options_settle_doubts(saved):
    path = saved("a;y\n1.234;2\n5;3\n")
    with pytest.warns(FileFormatWarning, match="was read as a decimal"):
        assert read_csv(path).X[0, 0] == 1.234
    assert read_csv(path, decimal=",").X[0, 0] == 1234
    path = saved("one:two\na:y\n1:2\n3:4\n")
    assert read_csv(path, delimiter=":", skip_lines=1).feature_names == ("a",)
    with pytest.raises(FileFormatError, match="--max-dimension"):
        read_csv(saved(CLEAN), limits=Limits(dimension=2))


@settings(max_examples=100)
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1),
    st.sampled_from([",.", ";,", "\t.", "|."]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_numbers_are_read_exactly(scratch, table, marks, quoting):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=marks[0], quoting=quoting)
    writer.writerow(["a, b", 'c "d"', "y"])
    writer.writerows([repr(value).replace(".", marks[1]) for value in row] for row in table)
    scratch.write_bytes(stream.getvalue().encode())
    data = read_csv(scratch)
    assert np.array_equal(np.column_stack([data.X, data.y]), table)


@settings(max_examples=400)
@given(damaged(CLEAN) | damaged("Title\n" + SEMICOLONS), st.sampled_from([None, "price", "1"]))
def test_fuzzing(scratch, content, target):
    data = read_or_none(lambda path: read_csv(path, target=target), scratch, content)
    if data is not None:
        assert data.X.shape == (len(data.y), len(data.feature_names))
        assert data.X.size and np.isfinite(data.X).all() and np.isfinite(data.y).all()
