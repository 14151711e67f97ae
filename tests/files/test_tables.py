"""Tables as people save them give the numbers of a clean file, or a message that names the cause."""

import gzip
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcilib

CLEAN = "q1,débit\n0.5,1250.25\n-1.5,2\n3,0.004\n"
VALUES = {"q1": [0.5, -1.5, 3], "débit": [1250.25, 2, 0.004]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
repaired = pytest.mark.filterwarnings("ignore::dcilib.TrustWarning")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dcilib.read(path, **options)

    return read


def numbers(samples):
    return {name: column.values.tolist() for name, column in samples.items() if column.dtype.kind in "fi"}


SAME = {
    "clean": CLEAN,
    "names lined up with tabs": CLEAN.replace(",", "\t\t", 1).replace(",", "\t"),
    "prose under a numpy header": "# q1 débit\n# from Monday\n" + CLEAN.partition("\n")[2].replace(",", " "),
    "prose with commas": "# day,q1,débit\n# Probes, north, 2nd row\na,0.5,1250.25\nb,-1.5,2\nc,3,0.004\n",
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "stray spaces": CLEAN.replace(",", " ,\u00a0"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u202f250"),
    "thousands commas": CLEAN.replace("1250.25", '"1,250.25"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("-1.5", "\uff0d\uff11\uff0e\uff15"),
    "Fortran": "q1 débit\n5.0D-01 1.25025D+03\n-1.5d0 2.\n3.0+000 4.0-003\n",
    "declared separator": "sep=;\n" + EUROPEAN,
    "comments": "# seed 12\n" + CLEAN.replace("\n0.5", "\n# first, batch\n0.5") + "# 7,8\n",
    "numpy header": "# made by savetxt\n# " + CLEAN.replace(",", " "),
    "numpy header with spaces over commas": "# " + CLEAN.replace(",", " ", 1),
    "numpy header with commas over spaces": "# " + CLEAN.replace(",", " ").replace(" ", ", ", 1),
    "Dakota": "%interface q1 débit\nNO_ID 0.5 1250.25\nNO_ID -1.5 2\nNO_ID 3 0.004\n",
    "PLUMED": "#! FIELDS " + CLEAN.replace(",", " "),
    "R row names and text": '"q1" "débit" "at"\n"a" 0.5 1250.25 "x y"\n"b" -1.5 2 "z"\n"c" 3 0.004 "z"\n',
    "R row names with commas": "q1,débit\n1,0.5,1250.25\n2,-1.5,2\n3,3,0.004\n",
    "a last row that is South Dakota": "at,q1,débit\nNE,0.5,1250.25\nND,-1.5,2\nSD,3,0.004\n",
    "blank rows": CLEAN.replace("\n", "\n\n , \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "pandas index": ",q1,débit\n0,0.5,1250.25\n1,-1.5,2\n2,3,0.004\n",
    "pandas index saved twice": ",Unnamed: 0,q1,débit\n0,0,0.5,1250.25\n1,1,-1.5,2\n2,2,3,0.004\n",
    "R row names": '"q1" "débit"\n"1" 0.5 1250.25\n"2" -1.5 2\n"3" 3 0.004\n',
    "another separator in the text": "at,q1,débit\na;b,0.5,1250.25\nc;d,-1.5,2\ne;f,3,0.004\n",
    "text and dates": 'at,q1,débit,on\n"a;\nb",0.5,1250.25,1.2.2024\n#2,-1.5,2,2024-02-02\n1_2,3,0.004,\n',
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_gives_the_clean_numbers(read, content):
    assert numbers(read(content)) == VALUES


NOTED = {
    "decimal commas in quotes": ('q1,débit\n"0,5","1250,25"\n"-1,5",2\n3,"0,004"\n', "with decimal commas"),
    "title": ("Flume runs; March 2024\n\n" + CLEAN, "line 1 was left out"),
    "title as wide as the table": ("Flume runs, March\n" + CLEAN, "line 1 was left out"),
    "export details": ("Operator,A\nRows,3\n,\n" + CLEAN, "line 2 and those above it"),
    "title over spaces": ("Flume runs of 3 March\n" + CLEAN.replace(",", " "), "line 1 was left out"),
    "MATLAB header": ("% made by fprintf\n% " + CLEAN, "'% q1' is called 'q1'"),
    "Stan's comments": (CLEAN.replace("\n0.5", "\n#0.38, 0.37\n0.5"), "Line 2 .* starts like a comment"),
    "symbols": (CLEAN.replace("débit\n", "débit\n$q$,$D$\n"), "Line 2 .* units"),
    "one unit twice": (CLEAN.replace("débit\n", "débit\nft,ft\n"), "Line 2 .* units"),
    "a merged cell over the names": (
        "q1,Flume,\n,débit,on\n" + CLEAN.partition("\n")[2].replace("\n", ",x\n"),
        "line 1 was joined",
    ),
    "units": (CLEAN.replace("débit\n", "débit\nK,m/s\n"), "Line 2 .* units"),
    "units in brackets": (CLEAN.replace("débit\n", "débit\n[-],[-]\n"), "Line 2 .* units"),
    "no units": (CLEAN.replace("débit\n", "débit\n-,-\n"), "Line 2 .* units"),
    "joined files": (CLEAN.replace("\n3", "\nq1,débit\n3"), "Line 4 .* repeats the header"),
    "joined in another order": (
        "# q1 débit\n0.5 1250.25\n# débit q1\n2 -1.5\n0.004 3\n",
        "Line 3 .* in another order",
    ),
    "settings as a table of their own": ("Sweep\nlow\n-9\n" + CLEAN, "taken from line 4"),
    "a title with more words than columns": (
        "Table 1: Each subject: Pass=2\n" + CLEAN.replace(",", " "),
        "line 1",
    ),
    "units in a comment": (
        "# q1 débit\n# m/s m\n" + CLEAN.partition("\n")[2].replace(",", " "),
        "Line 2 .* units",
    ),
    "a logger's four lines": (
        "TOA5,plot,1\nat,q1,débit\nTS,m,K\n,Avg,Smp\na,0.5,1250.25\nb,-1.5,2\nc,3,0.004\n",
        "line 4 was left out",
    ),
    "a code fence": (f"```csv\n{CLEAN}```\n", "left out"),
    "a note in a label's place": (
        "at,q1,débit\na,0.5,1250.25\nb,-1.5,2\nc,3,0.004\nSource: us,,\n",
        "footer",
    ),
    "a total in a column of numbers": ("q1,débit\n0.5,1250.25\n-1.5,2\n3,0.004\nSum,1252.3\n", "footer"),
    "a total that does not add up": (
        "at,q1,débit\na,0.5,1250.25\nb,-1.5,2\nTotal,3,0.004\n",
        "read as a sample",
    ),
    "a spreadsheet's empty rows": (
        "at,q1,débit\na,0.5,1250.25\nb,-1.5,2\nc,3,0.004\n,,\n,,\n",
        "Line 5 .* empty",
    ),
    "row names that may be values": ("q1,débit\na,0.5,1250.25\nb,-1.5,2\nc,3,0.004\n", "one name short"),
    "Windows code page": (CLEAN.encode("cp1252"), "Windows-1252"),
    "two encodings": (b"r\xe9sum\xe9\n" + CLEAN.encode(), "Windows-1252"),
    "note": (CLEAN + "\nSource: the flume\n", "Line 6 .* footer"),
    "statistics": (
        "at,q1,débit\na,0.5,1250.25\nb,-1.5,2\nc,3,0.004\nMin,-1.5,0\nMean,0.7,417\nStd. Dev.,2,721\nN,3,3\n",
        "as a footer",
    ),
    "short statistics": (CLEAN.replace("\n", ",x\n") + "\n,,\nmin,,\nmax,,\n", "as a footer"),
    "two levels": (",q1,débit\n,0,0\n0,0.5,1250.25\n1,-1.5,2\n2,3,0.004\n", "line 2 was left out"),
    "two levels of names": (
        ",q1,débit\n,x,y\nrun,,\n0,0.5,1250.25\n1,-1.5,2\n2,3,0.004\n",
        "line 3 was left out",
    ),
    "descriptions": (CLEAN.replace("débit\n", "débit\nFirst output,Flow rate\n"), "line 2 was left out"),
    "a design's corners": ("at,q1,débit\nbase,0.5,1250.25\nmin,-1.5,2\nmax,3,0.004\n", "read as a sample"),
    "two rows of names": ("one,two\n" + CLEAN, "taken from line 2, and line 1"),
    "a label like a comment": (
        "at,q1,débit\na,0.5,1250.25\n# 2,-1.5,2\nc,3,0.004\n",
        "Line 3 .* like a comment",
    ),
    "total": ("at,q1,débit\na,0.5,1250.25\nb,-1.5,2\nc,3,0.004\nTotal,2,1252.254\n", "footer, 'Total'"),
}


@pytest.mark.parametrize(("content", "note"), NOTED.values(), ids=NOTED)
def test_says_what_it_assumed(read, content, note):
    with pytest.warns(dcilib.TrustWarning) as caught:
        assert numbers(read(content)) == VALUES
    assert re.search(note, "\n".join(str(each.message) for each in caught))


@repaired
@pytest.mark.parametrize("content", ["flow rate\n0.5\n-1.5\n", "Run 3, March\nflow rate\n0,5\n-1,5\n"])
def test_one_column(read, content):
    assert numbers(read(content)) == {"flow rate": [0.5, -1.5]}


def test_sodium_is_a_name(read):
    assert numbers(read("Na\n1\n2\n")) == {"Na": [1, 2]}


def test_another_code_page(read):
    assert numbers(read("напор\n1\n".encode("cp1251"), encoding="cp1251")) == {"напор": [1]}
    with pytest.raises(dcilib.InputError, match="another encoding"):
        read("напор\n1\n".encode("cp1251"), encoding="cyrillic-ish")


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NaN", "#N/A", "#DIV/0!", "-", "9.96921e+36", "9.97e36"])
def test_missing_values_are_nan(read, mark):
    np.testing.assert_array_equal(read(f"a,b\n1,2\n{mark},3\n4,5\n").a, [1, np.nan, 4])


def test_a_missing_value_in_one_column_is_not_a_blank_line(read):
    np.testing.assert_array_equal(read('a\n1\n""\n\n2\n').a, [1, np.nan, 2])


def test_columns_of_unequal_length(read):
    np.testing.assert_array_equal(
        read("a,b,c\n1,2,3\n4,,5\n6\n").to_dataarray(), [[1, 4, 6], [2, np.nan, np.nan], [3, 5, np.nan]]
    )


def test_a_doubtful_mark_is_settled_by_the_option(read):
    content = "a\tb\n1,250\t1\n12,500\t2\n"
    with pytest.warns(dcilib.TrustWarning, match="'1,250' on line 2 may have a decimal mark or a thousands"):
        assert "a" not in numbers(read(content))
    assert numbers(read(content, decimal=","))["a"] == [1.25, 12.5]
    assert numbers(read(content, decimal="."))["a"] == [1250, 12500]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a\n<0.5\n1\n2\n", "line 2 holds '<0.5'"),
        ("a,b\n0.5,1\n(1.5),2\n(2.5),3\n", "line 3 holds '(1.5)'"),
        ("a,b\nfailed,failed\n1,2\n3,4\n", "line 2 holds 'failed'"),
        ("a;b\n1,5;1\n2,5;2\n3.5;3\n", "line 4 holds '3.5', though the decimal mark is ','"),
        ("a;b\n1.250;1\n2.500;2\n", "'1.250' on line 2 may have"),
        ("a;b\n1.250;0,5\n2.500;1,5\n", "'1.250' on line 2 may have"),
    ],
)
def test_a_spoilt_column_stays_text_and_says_why(read, content, cause):
    with pytest.warns(dcilib.TrustWarning) as caught:
        assert "a" not in numbers(read(content))
    assert cause in str(caught[0].message)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows of values"),
        ("a,b\n", "no rows of values"),
        ("1,2\n3,4\n", "no header"),
        ("1.5 2.5\n3.5 4.5\n", "no header"),
        ("a,a\n1,2\n", "2 columns called 'a'"),
        ("a,b\n1,5,2\n3,5,4\n", "Line 2 .* 3 values under 2 names"),
        ("run a at\n1 0.5 3 May\n2 0.7 4 May\n", "Line 2 .* 4 values under 3 names"),
        ("a b\n1 2\n3\n", "Line 3 .* Spaces cannot show which"),
        ('a,b\n1,x\n2,"y\n3,z\n4,w\n', "quotation mark"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x01\x02", "binary data"),
        (b"\xd0\xcf\x11\xe0", r"old \(.xls\)"),
        ("w1,0.5\nw2,0.7\n", "no header"),
        pytest.param("0.123456789 " * 20_000, "no header: line 1 holds values", id="one long row"),
        (b"PK\x03\x04 cut", "no .xlsx workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
    ],
)
def test_refusals_name_the_cause(read, content, cause):
    with pytest.raises(dcilib.InputError, match=cause):
        read(content)


def test_a_missing_file_or_a_folder(tmp_path):
    with pytest.raises(dcilib.InputError, match="does not exist"):
        dcilib.read(tmp_path / "absent.csv")
    with pytest.raises(dcilib.InputError, match="is a folder"):
        dcilib.read(tmp_path)


@pytest.mark.parametrize("header", ["2050,2100", "# of wells,x", "% clay,% sand", "x,% clay", "x,0.5", "m,s"])
def test_names_that_look_like_something_else(read, header):
    assert list(read(f"{header}\n" + "1.5,2.5\n" * 3)) == header.split(",")


@repaired
@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Warming\n,2050,2100", "2050 2100"),
        ("Spectra\nk,400,410", "k 400 410"),
        ("Site:,North,\nk,a,b", "k a b"),
        ("# k,2050,2100", "k 2050 2100"),
        (",head,head\n,mean,sd", "mean sd"),
        (",head,flux\n,mean,mean", "head flux"),
        ("at,head,\n,mean,sd", "at mean sd"),
    ],
)
def test_headers_of_several_lines(read, header, names):
    assert list(read(f"{header}\n0,1.5,2.5\n1,1.5,2.5\n2,1.5,2.5\n")) == names.split()


@repaired
def test_levels_that_repeat_are_joined(read):
    content = ",head,head,flux,flux\n,mean,sd,mean,sd\n0,1.5,2,3,4\n1,1.5,2,3,4\n"
    assert list(read(content)) == ["head_mean", "head_sd", "flux_mean", "flux_sd"]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("% clay,y\n1.5,2\n", {"header": 0}, {"% clay": [1.5], "y": [2]}),
        ("0.5,1.5\n2.5,3.5\n", {"header": 0}, {"0.5": [2.5], "1.5": [3.5]}),
        ("low,high\n-9,9\n\nk,y\n1,2\n", {"header": 3}, {"k": [1], "y": [2]}),
        ("k:y\n1:2\n", {"sep": ":"}, {"k": [1], "y": [2]}),
        ("well depth\nw1 12\n", {"sep": " "}, {"depth": [12]}),
        ("well depth\nw1 12\n", {"sep": r"\s+"}, {"depth": [12]}),
        ("mesh size\n10 100\n20 200\n", {"sep": ",", "decimal": "."}, {"mesh size": [10100, 20200]}),
        ('cell,k\n"1,2",1\n', {"decimal": ","}, {"cell": [1.2], "k": [1]}),
    ],
)
def test_a_guess_can_be_overruled(read, content, options, expected):
    with warnings.catch_warnings(action="ignore" if options.get("header") else "error"):
        assert numbers(read(content, **options)) == expected


@pytest.mark.parametrize(
    "options", [{"header": -1}, {"header": True}, {"header": "1"}, {"sep": ";;"}, {"decimal": ";"}]
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(dcilib.InputError, match=f"^{next(iter(options))} is"):
        read(CLEAN, **options)


def test_a_first_name_with_a_mark_is_never_skipped(read):
    with pytest.warns(dcilib.TrustWarning, match="'#id' is called 'id'"):
        assert read("#id,soil\na,clay\nb,sand\n")["id"].values.tolist() == ["a", "b"]


def test_a_word_before_the_first_number_is_a_value(read):
    for content in ("w1,\nw2,BDL\nw3,0.5\nw4,1.5\n", "w1,trace\nw2,2.5\nw3,0.5\nw4,1.5\n"):
        with pytest.warns(dcilib.TrustWarning, match="'nitrate' .* is not numeric"):
            assert read("well,nitrate\n" + content).well.size == 4


@repaired
def test_labels_that_look_like_numbers_stay_as_written(read):
    samples = read('plate,mesh,cell,dose,y\n1D2,10 100,"1,2",none,0.5\n2D3,20 200,"1,20",5,1.5\n')
    assert samples.drop_vars("y").to_dataarray().values[:, 0].tolist() == ["1D2", "10 100", "1,2", "none"]


def test_semicolons_win_over_a_rectangle_of_decimal_commas(read):
    assert numbers(read("depth, m;flux, l\n0,5;2,5\n1,5;3,5\n")) == {
        "depth, m": [0.5, 1.5],
        "flux, l": [2.5, 3.5],
    }


def test_rows_that_may_not_be_values_are_pointed_out(read):
    values = np.random.default_rng(0).normal(size=(20, 2))
    rows = "".join(f"{a},{b}\n" for a, b in values)
    with pytest.warns(dcilib.TrustWarning, match="Line 22 .* the mean of the rows above"):
        read("a,b\n" + rows + "{:.5f},{:.5f}\n".format(*values.mean(axis=0)))
    with pytest.warns(dcilib.TrustWarning, match="Line 1 .* number its columns"):
        assert list(read("0,1\n" + rows)) == ["0", "1"]


def test_pests_base_row_is_a_sample(read):
    samples = read("real_name,k\n0,0.5\n1,0.6\n3,0.7\nbase,0.8\n")
    assert (samples.real_name.values[-1], numbers(samples)) == ("base", {"k": [0.5, 0.6, 0.7, 0.8]})


@repaired
def test_row_names_and_units_are_kept(read):
    samples = read("head flux\n[m] [-]\nwet 1.5 2\ndry 2.5 3\n")
    assert samples["sample"].values.tolist() == ["wet", "dry"]
    assert (samples["head"].attrs, samples["flux"].attrs) == ({"units": "m"}, {})


def test_na_among_labels_is_missing_but_none_is_a_label(read):
    labels = read("drug,x\nnone,1\nNA,2\n-,3\nNa,4\n").drug
    assert labels.isnull().values.tolist() == [False, True, False, False]


def test_padded_numbers_are_text_that_a_constraint_reads_as_numbers(read):
    samples = read("count\n" + "".join(f"{count:05d}\n" for count in range(100)))
    assert samples["count"].values[7] == "00007"
    assert dcilib.means(samples, "count")["mean"].item() == pytest.approx(49.5)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 2), min_size=1, max_size=5),
    style=st.sampled_from([",.", ";,", "\t,", "\t.", " ."]),
)
def test_any_number_survives_any_style(tmp_path_factory, rows, style):
    separator, decimal = style
    path = tmp_path_factory.getbasetemp() / "style.txt"
    lines = [separator.join(map(str, row)).replace(".", decimal) for row in [("a", "b"), *rows]]
    path.write_text("\n".join(lines))
    np.testing.assert_array_equal(dcilib.read(path, decimal=decimal).to_dataarray().T, rows)


@pytest.mark.parametrize(
    ("above", "names", "row"),
    [
        ("# Soil samples", "soil,site", "clay,w{}"),
        ("# measured heads", "head,error", "{0}.5,0.{0}"),
        ("# RCP scenario runs", "run,RCP 4.5,RCP 8.5", "{0},1.{0},2.{0}"),
        ("# well data", "site,year", "w{0},200{0}"),
        ("Pendulum runs,,", "m,L,period", "{0}.5,1.{0},2.{0}"),
    ],
)
@repaired
def test_words_above_the_names_do_not_replace_them(read, above, names, row):
    samples = read("\n".join([above, names, *map(row.format, range(1, 10))]))
    assert (list(samples), samples.sizes["sample"]) == (names.split(","), 9)


@pytest.mark.parametrize(
    "content",
    [
        "head,status\n1.5,ok\n2.5,ok\n3.5,ok\n,error: diverged\n",
        "case,head\nbase,1.5\nwet,2.5\ndry,3.5\nhigh river stage,\n",
        "dose,head\n1%,1.5\n2%,2.5\n\n5%,3.5\n7.5%,4\n",
    ],
)
def test_last_rows_that_resemble_a_footer_are_samples(read, content):
    assert read(content).sizes["sample"] == 4


@pytest.mark.parametrize("footer", ["Total,12,4,4", "Std,1.63,1.63,1.63"])
def test_totals_may_be_means_and_a_deviation_that_of_the_population(read, footer):
    with pytest.warns(dcilib.TrustWarning, match="left out as a footer"):
        assert read(f"site,area,head,flux\na,2,2,2\nb,4,4,4\nc,6,6,6\n{footer}\n").sizes["sample"] == 3


@repaired
def test_the_option_header_settles_names_over_units_that_are_not_known(read):
    samples = read("cost,turbidity\nUSD,NTU\n1.5,2.5\n3.5,4.5\n", header=0)
    assert (samples.cost.values.tolist(), samples.turbidity.units) == ([1.5, 3.5], "NTU")


def test_numpys_mark_is_no_name(tmp_path):
    np.savetxt(tmp_path / "one.txt", [1.5, 2.5], header="hydraulic head")
    np.savetxt(tmp_path / "two.txt", np.eye(2) / 2, header="k head")
    assert list(dcilib.read(tmp_path / "one.txt")) == ["hydraulic head"]
    assert list(dcilib.read(tmp_path / "two.txt", header=0)) == ["k", "head"]


@pytest.mark.parametrize("separator", [" ", "\t"])
def test_rs_labels_may_hold_commas_and_quotes(tmp_path, separator):
    rows = [('"pipe"', '"fitter"'), (r'"5\" pipe"', '"Lee, K"'), (r'"6\" pipe"', '"Roy, J"')]
    (tmp_path / "a.txt").write_text("".join(separator.join(row) + "\n" for row in rows))
    samples = dcilib.read(tmp_path / "a.txt")
    assert [samples["pipe"].values[0], samples["fitter"].values[1]] == ['5" pipe', "Roy, J"]
