import gzip
import logging

import numpy as np
import pytest

from cmbmerge.errors import InputError
from cmbmerge.files.tables import read_table

ROWS = [[0, -78.5, 60.25], [5, 1234.5, 0.002], [7, 0.125, 1250]]
CLEAN = "pixel T sigma\n0 -78.5 60.25\n5 1234.5 0.002\n7 0.125 1250\n"
CSV = CLEAN.replace(" ", ",")
HEAD, BODY = CLEAN.split("\n", 1)

FORMS = {
    "clean": CLEAN,
    "commas": CSV,
    "commas and spaces": CLEAN.replace(" ", ", "),
    "tabs": CLEAN.replace(" ", "\t"),
    "aligned with tabs": CLEAN.replace(" ", "\t\t"),
    "semicolons": CLEAN.replace(" ", ";"),
    "bars": CLEAN.replace(" ", " | "),
    "decimal commas, semicolons": "sep=;\n" + CLEAN.replace(" ", ";").replace(".", ","),
    "decimal commas, spaces": CLEAN.replace(".", ","),
    "decimal commas, tabs": CLEAN.replace(" ", "\t").replace(".", ","),
    "quoted commas": 'pixel,T,sigma\n0,"-78,5","60,25"\n5,"1234,5","0,002"\n7,"0,125",1250',
    "commas in one column": CLEAN.replace("60.25", "60,25").replace("0.002", "0,002"),
    "fortran": CLEAN.replace("0.002", "2.0D-03").replace("1250", "1.25d+3"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank lines": "\n\n" + CSV.replace("\n", "\n\n,,\n"),
    "titles": "Map of 53 GHz\n2024 campaign, final\n\n" + CLEAN,
    "title of three words": "DMR 53 GHz\n" + CLEAN,
    "commented header": f"# made by hand\n#\n# {HEAD}\n{BODY}# the end\n",
    "comment below header": f"{HEAD}\n# checked in May\n{BODY}",
    "remarks": CLEAN.replace("60.25", "60.25  # good"),
    "ruled": f"{HEAD}\n----- --- ---\n{BODY}",
    "units row": f"{HEAD}\n- uK uK\n{BODY}",
    "units in names": f"pixel T [uK] sigma (uK)\n{BODY}",
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "r row names": '"pixel" "T" "sigma"\n"1" 0 -78.5 60.25\n"2" 5 1234.5 0.002\n"3" 7 0.125 1250\n',
}


def table_of(tmp_path, content, **options):
    path = tmp_path / "données du ciel.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, **options)


def assert_is_the_table(table):
    assert table.width == 3
    for position, name in enumerate(["PIXEL", "t", "Sigma"]):
        np.testing.assert_array_equal(table.column(name), np.array(ROWS)[:, position])
        np.testing.assert_array_equal(table.column(position), np.array(ROWS)[:, position])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(tmp_path, form):
    assert_is_the_table(table_of(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_every_encoding_gives_the_same_numbers(tmp_path, encoding):
    table = table_of(tmp_path, f"Température du ciel\npixel T[µK] sigma\n{BODY}".encode(encoding))
    assert_is_the_table(table)
    assert table.units[1] == "µK"


def test_a_code_page_is_guessed_aloud_or_given(tmp_path, caplog):
    content = "пиксель T\n1 2.5\n".encode("cp1251")
    with caplog.at_level(logging.WARNING):
        assert table_of(tmp_path, content, encoding="cp1251").names == ("пиксель", "T")
        assert not caplog.text
        table_of(tmp_path, content)
    assert "line 1 is not UTF-8" in caplog.text
    with pytest.raises(InputError, match="unknown `encoding`"):
        table_of(tmp_path, content, encoding="klingon")


def test_a_first_value_that_is_missing_is_no_header(tmp_path):
    np.testing.assert_array_equal(table_of(tmp_path, "nan\n1\n2\n").column(0), [np.nan, 1, 2])


def test_gzipped_text(tmp_path):
    assert_is_the_table(table_of(tmp_path, gzip.compress(CLEAN.encode())))


def test_blanks_labels_and_three_digit_exponents(tmp_path):
    table = table_of(tmp_path, "scan,T\nnight one,\nnight one,#N/A\nb,0.1234-100\nc,2\n")
    np.testing.assert_array_equal(table.column("T"), [np.nan, np.nan, 0.1234e-100, 2])
    assert list(table.labels("scan")) == ["night one", "night one", "b", "c"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1;1,234\n2;2,500\n", "line 2: '1,234' is ambiguous"),
        ("a;b\n1.5;2\n2;2,500\n", "line 3: '2,500' is ambiguous"),
        ("a;b\n1,5;2\n2;2.500\n", "line 3: '2.500' is ambiguous"),
        ("a;b\n1,5;2\n2.5;2.500\n", "line 3: '2.500' is ambiguous"),
        ("a;b\n1;2\n2;1.234,5\n", "line 3: '1.234,5' is not a number"),
        ("a b\n1 1\xa0234\n2 2\xa0500\n3 4\n", "line 2: .* is not a number"),
        ("1 2x\n2 3\n3 4\n", "line 1: '2x' is not a number"),
        ("1 *****\n2 3\n3 4\n", "line 1: .* is not a number"),
        ("1\n2 3\n3 4\n4 5\n", "line 1: '1' has 1 cells"),
        ("a,b\n1,#DIV/0!\n2,3\n3,4\n", "line 2: '#DIV/0!'"),
        ("a b\n1 2\n2 3\n3", "line 4: '3' has 1 cells"),
        ("a b\n1 2\n2 3\n3 4 5\n", "line 4: .* has 3 cells"),
        ("a b\n1 2\na b\n3 4\n", "line 3: 'b' is not a number"),
        ("a b\n", "no rows of numbers"),
        ("", "is empty"),
        ("<!DOCTYPE html>\n1 2", "web page"),
        ("version https://git-lfs.github.com/spec/v1\nsize 12", "Git LFS"),
        (b"\x80\x04\x95", "pickle"),
        (bytes(range(256)), "FITS"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, content).column(1)


def test_a_spreadsheet_error_in_the_first_column_is_no_comment(tmp_path):
    with pytest.raises(InputError, match="line 3: '#REF!'"):
        table_of(tmp_path, "a,b\n1,2\n#REF!,3\n3,4\n4,5\n").column(0)


def test_missing_and_repeated_columns(tmp_path):
    table = table_of(tmp_path, "a b B c c\n1 2 3 4 5\n")
    assert (table.column("b"), table.column("B")) == (2, 3)
    with pytest.raises(InputError, match="2 columns named 'c'"):
        table.column("c")
    for column in ("d", 5, -1):
        with pytest.raises(InputError, match=r"no column .* 0: a, 1: b"):
            table.column(column)


def test_a_folder_or_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="not an ordinary file"):
        read_table(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        read_table(tmp_path / "none")
    (tmp_path / "Sky_map.txt").touch()
    with pytest.raises(InputError, match=r"but 'Sky_map\.txt' does"):
        read_table(tmp_path / "sky_map.txt")


def test_a_name_may_end_in_its_unit(tmp_path):
    stated = {
        "T_mK": "mK",
        "sigma_uK_CMB": "uK_CMB",
        "lon_rad": "rad",
        "depth_uK_arcmin": "uK_arcmin",
        "sigma_K": None,
        "T_90_GHz": None,
    }
    (tmp_path / "a.txt").write_text(" ".join(stated) + "\n" + "1.5 " * len(stated))
    table = read_table(tmp_path / "a.txt")
    assert dict(zip(table.names, table.units, strict=True)) == stated
