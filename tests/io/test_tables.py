"""Plain tables, as people save them."""

import bz2
import datetime
import gzip
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import close, peak_bytes, same
from hypothesis import given, settings
from hypothesis import strategies as st

import wrapomics as wo

GENES, SAMPLES = ["001", "1e5", "NA", "Müller µ"], ["a", "b 2", "c"]
VALUES = np.array([[1.5, 2, 1234.25], [np.nan, -0.125, 7], [3, 4, 5], [10500, 0, 1e-5]])
CLEAN = "gene\ta\tb 2\tc\n001\t1.5\t2\t1234.25\n1e5\tNA\t-0.125\t7\nNA\t3\t4\t5\nMüller µ\t10500\t0\t1e-05\n"


@pytest.fixture
def read(tmp_path):
    def read(content, sheet=None, **options):
        for name, data in (("table", content), ("sheet", sheet or "")):
            (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return wo.read(tmp_path / "table", sheet and tmp_path / "sheet", **options)

    return read


def is_clean(adata):
    assert (adata.obs_names.tolist(), adata.var_names.tolist()) == (SAMPLES, GENES)
    same(adata.X.T, VALUES)


def each_line(pattern, text=CLEAN):
    return "".join(pattern.format(line) + "\n" for line in text.splitlines())


def workbook(path, rows, **more):
    book = openpyxl.Workbook()
    for name, content in {"data": rows, **more}.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(path)
    return path


FORMS = {
    "clean": CLEAN,
    "commas": CLEAN.replace("\t", ","),
    "pipes": CLEAN.replace("\t", "|"),
    "spaces": CLEAN.replace("\t", "  ").replace("b 2", '"b 2"').replace("Müller µ", '"Müller µ"'),
    "decimal commas": CLEAN.replace("\t", ";").replace(".", ","),
    "German thousands": CLEAN.replace("\t", ";").replace(".", ",").replace("1234", "1.234").replace("10500", "10.500"),
    "quoted thousands": CLEAN.replace("\t", ",").replace("1234.25", '"1,234.25"').replace("10500", '"10,500"'),
    "spaced thousands": CLEAN.replace("10500", "10\u202f500").replace("-0", "−0"),
    "all quoted": each_line('"{}"').replace("\t", '","'),
    "R's short header": CLEAN.removeprefix("gene\t"),
    "empty corner": CLEAN.removeprefix("gene"),
    "commented header": "# made by a pipeline\n#" + CLEAN,
    "title": "Expression, run 3, May\n\n# a comment\twith a tab\n" + CLEAN.replace("\t", ","),
    "padded title": "Results\t\t\t\n\t\t\t\n" + CLEAN,
    "Excel's hint": "sep=;\n" + CLEAN.replace("\t", ";"),
    "blank rows": CLEAN.replace("\n", "\n\n\t\t\t\n"),
    "blank columns": each_line("\t{}\t\t"),
    "a tab after each row": CLEAN.replace("\n", "\t\n").replace("\t\n", "\n", 1),
    "stray spaces": each_line(" {}\xa0").replace("\t", " \t "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "comment below": CLEAN + "# the end\n",
    **{f"missing as {word!r}": CLEAN.replace("\tNA", "\t" + word) for word in ("NaN", "#N/A", "null", "", " n/a ")},
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_one(form, read):
    is_clean(read(FORMS[form]))


def test_a_legacy_code_page_is_named_and_the_option_corrects_it(read):
    for encoding in ("cp1252", "mac_roman"):
        with pytest.warns(wo.WrapomicsWarning, match="was read as cp1252.*encoding="):
            assert (read(CLEAN.encode(encoding)).var_names.tolist() == GENES) == (encoding == "cp1252")
        is_clean(read(CLEAN.encode(encoding), encoding=encoding))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_without_its_mark_asks_for_the_encoding(encoding, read):
    with pytest.raises(ValueError, match="encoding="):
        read(CLEAN.encode(encoding))
    is_clean(read(CLEAN.encode(encoding), encoding=encoding))


@pytest.mark.parametrize(("name", "above"), [("IL-1β", 0), ("µg/ml", 0), ("°C", 0), ("é", 0), ("IL-1β", 90_000)])
def test_a_lone_letter_of_utf8_is_kept_wherever_it_stands(name, above, read):
    rows = "".join(f"g{i},1.5,2\n" for i in range(above))
    assert read(f"gene,a,b\n{rows}{name},3,4\n").var_names[-1] == name


def test_it_says_which_way_it_read(read, capsys):
    read(CLEAN)
    assert "3 samples in columns and 4 variables in rows" in capsys.readouterr().err
    turned = pd.DataFrame(VALUES.T, SAMPLES, GENES).rename_axis("sample").to_csv()
    is_clean(read(turned, samples_in="rows"))
    by_sheet = read(turned, "id,run\nc,2\na,1\nb 2,1\n")
    is_clean(by_sheet)
    assert by_sheet.uns["read"]["samples_in"] == "rows"
    assert by_sheet.obs["run"].tolist() == [1, 1, 2]


def test_a_workbook_with_a_title_a_margin_and_another_sheet(tmp_path):
    rows = [[None, gene, *[None if np.isnan(x) else x for x in row]] for gene, row in zip(GENES, VALUES, strict=True)]
    path = workbook(tmp_path / "book", [["Results"], [], [None, "gene", *SAMPLES], *rows], notes=[["read me"]])
    with pytest.warns(wo.WrapomicsWarning, match="not 'notes'"):
        is_clean(wo.read(path))
    is_clean(wo.read(path, sheet="data"))


def test_names_that_became_dates_are_kept_with_a_warning(read, tmp_path):
    with pytest.warns(wo.WrapomicsWarning, match="look like dates"):
        assert read("gene,a,b\n1-Mar,1,2\nTP53,3,4\n").var_names[0] == "1-Mar"
    with pytest.warns(wo.WrapomicsWarning, match="2024-03-01"):
        wo.read(workbook(tmp_path / "x", [["gene", "a", "b"], [datetime.date(2024, 3, 1), 1, 2], ["TP53", 3, 4]]))


def test_annotation_goes_to_var_and_can_be_saved(read, tmp_path):
    text = 'id,Length,about/why,s1,s2\ng1,100,"one, and\nmore",1,2\ng2,200,5" UTR,3,4\n'
    with pytest.warns(wo.WrapomicsWarning, match="'Length' for annotation"):
        adata = read(text)
    assert adata.var.to_dict("list") == {"Length": [100, 200], "about_why": ["one, and\nmore", '5" UTR']}
    same(adata.X, [[1, 3], [2, 4]])
    adata.write_h5ad(tmp_path / "saved.h5ad")
    assert read(text, annotation=["s1", "Length"]).obs_names.tolist() == ["s2"]


@pytest.mark.parametrize("row", [0, 1, 1500, 2999])
def test_a_stray_word_is_reported_with_its_place(row, read):
    lines = [f"g{i},{i},{'n.d.' if i == row else i},{i}\n" for i in range(3000)]
    with pytest.raises(ValueError, match=rf"Line {row + 2}, column 3 \('b'\) has 'n.d.'"):
        read("".join(["id,a,b,c\n", *lines]))
    assert np.isnan(read("".join(["id,a,b,c\n", *lines]), missing=["n.d."]).X[1, row])


def test_a_sample_of_nothing_but_one_word_and_a_name_like_a_comment_are_not_lost_in_silence(read):
    with pytest.warns(wo.WrapomicsWarning, match="'c' for annotation"):
        assert read("id,a,b,c\nx,1,2,n.d.\n#y,3,,n.d.\n# a, real, comment, here\n").var_names.tolist() == ["x", "#y"]


def test_a_sample_that_starts_with_words_is_not_annotation(read):
    with pytest.raises(ValueError, match="most of that column is numbers"):
        read("id,a,b\n" + "".join(f"g{i},{i},{'low' if i < 1100 else i}\n" for i in range(3000)))


@pytest.mark.parametrize(
    ("text", "message", "remedy", "shape"),
    [
        ("id\ta\tb\ng\t1,234\t5,678\n", "decimal=", {"decimal": ","}, (2, 1)),
        ("id;a;b\ng;1.234;12\nh;56;2.500\n", "decimal=", {"decimal": ","}, (2, 2)),
        ("g1,10,25\ng2,3,4\ng3,5,6\n", "header_line=1", {"header_line": 1}, (2, 2)),
        ("s1,s2\n1.5,2.5\n3.5,4.5\n", "id_column=''", {"id_column": ""}, (2, 2)),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(text, message, remedy, shape, read):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **remedy).shape == shape


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN[:-8], "Line 5 has 3 fields where the table has 4"),
        (CLEAN.replace("\t4\t", "\t4\t4\t"), "Line 4 has 5 fields"),
        (CLEAN.replace("NA\t3", '"NA\t3'), "quote that is never closed"),
        (CLEAN.replace("\tb 2", "\t"), "Column 3 holds numbers, but has no name"),
        ("", "empty"),
        ("gene,a,b\n", "no rows"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged or cut short"),
        (bytes(range(256)), "binary"),
    ],
)
def test_a_damaged_file_is_refused(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


SHEET = "sample,run,when\nc,2,x\na,1,y\nb 2,01,NA\n"


@pytest.mark.parametrize(
    "sheet",
    [
        SHEET,
        "Samples of May\n\n" + SHEET.replace(",", " ; "),
        "#" + SHEET.replace(",", "\t"),
        SHEET.removeprefix("sample,").encode("utf-16"),
        "run,when,name\n2,x,c\n1,y,a\n01,,b 2\n",
    ],
)
def test_a_sheet_is_matched_by_name(sheet, read):
    obs = read(CLEAN, sheet).obs
    assert obs["run"].tolist() == ["1", "01", "2"]
    assert obs["when"].isna().tolist() == [False, True, False]


def test_a_sheet_with_other_names_lists_them(read, tmp_path):
    with pytest.raises(ValueError, match=r"'a', 'b 2', 'c'.*'cfb', 'afb'.*end in an extra 'fb'"):
        read(CLEAN, "sample,run\ncfb,2\nafb,1\nb 2fb,1\n")
    with pytest.raises(ValueError, match="more than one row for 'a'"):
        read(CLEAN, SHEET + "a,3,z\n")
    with pytest.warns(wo.WrapomicsWarning, match="also lists 'd'"):
        read(CLEAN, SHEET + "d,3,z\n")
    assert wo.read(tmp_path / "table", pd.DataFrame({"n": [3, 2, 1]}, SAMPLES[::-1])).obs["n"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(b"1\t2\n" * 10**7) * 30, "decompressed size"),
        (lambda: gzip.compress(b"1" * 4 * 10**7, 1), "line longer"),
        (lambda: "#1.2\n1000000000\t1000000000\nName\tDescription\ta\ng\tx\t1\n", "declares a shape"),
    ],
)
def test_past_a_limit_the_refusal_takes_little_memory(content, message, read):
    data = content()

    def attempt():
        with pytest.raises(ValueError, match=message):
            read(data)

    assert peak_bytes(attempt) < 20e6


def test_a_workbook_with_a_far_cell_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "gene", 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(ValueError, match="1,048,576 x 16,384"):
        wo.read(tmp_path / "far.xlsx")


NAMES = st.text("abcXYZ_é,;'\"<>= ", min_size=1, max_size=6).map(lambda text: f"x{text}y")


@settings(max_examples=80)
@given(
    st.lists(NAMES, min_size=2, max_size=8, unique=True),
    st.lists(NAMES, min_size=2, max_size=5, unique=True),
    st.sampled_from([("\t", "."), (",", "."), (";", ","), (";", "."), ("\t", ","), "xlsx"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([None, "gzip", "bz2", "xz", "zip"]),
    st.integers(0, 99),
)
def test_a_random_table_reads_back_equal(tmp_path_factory, genes, samples, form, encoding, end, compression, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "random"
    values = rng.normal(size=(len(genes), len(samples))) * 10.0 ** rng.integers(-8, 9)
    values[-1, rng.integers(len(samples))] = np.nan
    table = pd.DataFrame(values, genes, samples)
    if form == "xlsx":
        with path.open("wb") as file:
            table.to_excel(file, engine="openpyxl")
    else:
        compression = None if encoding == "utf-16" else compression  # pandas would leave out the mark
        table.to_csv(path, sep=form[0], decimal=form[1], encoding=encoding, lineterminator=end, compression=compression)
    adata = wo.read(path)
    assert (adata.obs_names.tolist(), adata.var_names.tolist()) == (samples, genes)
    close(adata.X.T / values, values / values, 1e-14)


def test_damage_gives_a_table_or_a_clear_error(tmp_path):
    book = workbook(tmp_path / "book", [line.split("\t") for line in CLEAN.splitlines()])
    with zipfile.ZipFile(tmp_path / "zip", "w") as archive:
        archive.writestr("table.tsv", CLEAN)
    sources = [form.encode() if isinstance(form, str) else form for form in FORMS.values()]
    sources += [book.read_bytes(), (tmp_path / "zip").read_bytes()] * 4
    rng, outcomes = np.random.default_rng(0), set()
    for source in sources * 8:
        data = bytearray(source[: rng.integers(len(source))] if rng.random() < 0.5 else source)
        for at in rng.integers(len(source), size=rng.integers(3)):
            data[at : at + 1] = rng.choice([b'"', b"\n", b"\t", b",", b"", b"\xff", b"#"])
        (tmp_path / "damaged").write_bytes(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wo.WrapomicsWarning)
            try:
                outcomes.add(type(wo.read(tmp_path / "damaged", verbose=False)).__name__)
            except ValueError as error:
                outcomes.add(str(error)[:11])
    assert outcomes == {"AnnData", "Cannot read"}


def test_names_last_split_accents_and_a_stray_byte(read):
    assert read("a,b,gene\n1.5,2,x\n3.5,4,y\n").var_names.tolist() == ["x", "y"]
    is_clean(read(CLEAN.replace("ü", "u\u0308")))
    with pytest.warns(wo.WrapomicsWarning, match="not valid UTF-8"):
        adata = read("gene,a,b\nÄäÖöÜü,1,2\nx".encode() + b"\xff,3,4\n")
    same(adata.X, [[1, 3], [2, 4]])


@pytest.mark.parametrize(("late", "value"), [("2.5", 2.5), ("NA", np.nan), ("-inf", -np.inf), ("1" + "0" * 25, 1e25)])
def test_a_table_that_starts_as_counts_keeps_what_comes_later(late, value, read):
    adata = read("id,a,b\n" + "".join(f"g{i},{i},{late if i == 4000 else 7}\n" for i in range(4001)))
    close(adata.X[:, -1], [4000, value])
