"""A sheet as people type it gives what the clean sheet gives."""

import numpy as np
import pandas as pd
import pytest
from helpers import same

import wrapomics as wo
from wrapomics._columns import cleaned

AGES = [34, 51, 47, 62, 29, 55, 41, 38, 70, 44, 58, 33]


def study(**changes):
    adata = wo.datasets.simulate(12, 40)
    adata.obs = pd.DataFrame({"group": ["Ctrl", "KO"] * 6, "run": ["x"] * 6 + ["y"] * 6, "age": AGES}, adata.obs_names)
    for name, entry in changes.items():
        adata.obs[name] = [*adata.obs[name][:2], entry, *adata.obs[name][3:]]
    return adata


@pytest.mark.parametrize("dtype", [object, "category", "string"])
@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (["ctrl", "Ctrl", "Ctrl ", "Ctrl", "KO", None], ["Ctrl"] * 4 + ["KO", None]),
        (["day 1", "Day1", "day 1", "day 11"], ["day 1"] * 3 + ["day 11"]),
        (["Müller", "Mu\u0308ller", "Müller.", "Müller", "Li"], ["Müller"] * 4 + ["Li"]),
        (["P1", "p1", "P2", "p2"], ["P1", "P1", "P2", "P2"]),
        (["M", "m", "F", "F", "M"], list("MMFFM")),
    ],
)
def test_spellings_of_a_label_are_one_group(typed, meant, dtype):
    found = cleaned(pd.Series(typed, dtype=dtype))
    assert (found.dropna().tolist(), found.isna().sum()) == (list(filter(None, meant)), meant.count(None))
    assert dtype != "category" or len(found.cat.categories) == 2


@pytest.mark.parametrize(
    ("name", "entries"),
    [
        ("genotype", ["AA", "Aa", "aa"] * 3),
        ("well", list("aAbBcC")),
        ("dose", ["1 10", "11 0"] * 2),
        ("batch", [1, 2, 3] * 3 + ["pilot"]),
        ("res", [*np.repeat(range(40), range(1, 41)), "doublet"]),
        ("res", map(str, np.repeat(range(40), range(1, 41)))),
        ("tube", [112, 140, 167, 203, "203b"]),
        ("tube", [112, 140, 167, 203, "Blank"]),
        ("age_group", [*AGES, "unknown"]),
        ("age", pd.Categorical(["3", "12", "24"] * 3)),
        ("diagnosis", ["01.1", "10.1", "10.2", "11.5", "23.4"]),
        ("empty", [None, None]),
    ],
)
def test_labels_that_are_meant_as_typed_stay(name, entries):
    column = pd.Series(entries, name=name)
    assert cleaned(column) is column


@pytest.mark.parametrize("name", ["age", "Alter", "CRP"])
@pytest.mark.parametrize("word", ["unknown", "n.d.", ">90", "6 months", "?"])
def test_a_word_among_numbers_is_a_gap_and_is_named(name, word):
    with pytest.warns(wo.WrapomicsWarning) as caught:
        same(cleaned(pd.Series([*AGES, word], [*range(12), "last"], name=name)), [*AGES, np.nan])
    assert f"{name!r} holds numbers, but {word!r} for 'last'" in str(caught[0].message)


def test_numbers_that_were_left_as_text_are_numbers():
    same(cleaned(pd.Series(["7.5", "8,1", " 9", "6.25"], name="RIN")), [7.5, 8.1, 9, 6.25])
    with pytest.warns(wo.WrapomicsWarning, match=r"'1\.234' for '3'"):
        same(cleaned(pd.Series(["987", "850", "912", "1.234"], name="weight")), [987, 850, 912, np.nan])


def test_every_function_takes_two_spellings_for_one_group():
    def results(adata):
        model = wo.outliers(adata.to_df(), covariates=adata.obs["group"])
        wo.tl.outliers(adata, covariates="group")
        wo.tl.batch_effects(adata, "run", condition="group")
        wo.pp.correct_batches(adata, "run", condition="group")
        return [model.pvalues, adata.obs["outliers_noise"], adata.uns["batch_effects"]["pvalue"], adata.X]

    typed = study(group="ctrl", run="X ")
    for found, expected in zip(results(typed), results(study()), strict=True):
        same(found, expected)
    assert typed.obs["group"].iloc[2] == "ctrl"


def test_a_new_sample_may_spell_its_group_in_another_way():
    adata = study()
    model, new = wo.outliers(adata.to_df(), covariates=adata.obs["group"]), adata.to_df()[:1] + 0.1
    same(model.apply(new, covariates=["CTRL"]).pvalues, model.apply(new, covariates=["Ctrl"]).pvalues)


def test_a_covariate_with_a_word_among_its_numbers_is_refused_by_its_sample():
    adata = study(age="unknown")
    with (
        pytest.warns(wo.WrapomicsWarning, match="'unknown'"),
        pytest.raises(ValueError, match=f"'age' has no value for {adata.obs_names[2]!r}"),
    ):
        wo.outliers(adata.to_df(), covariates=adata.obs["age"])


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize("units", [",,years,mg", "ID,-,(y),mg/kg"])
def test_a_sheet_with_units_and_slips_reads_like_the_clean_one(units, as_frame, tmp_path):
    adata = study()
    adata.to_df().T.to_csv(tmp_path / "table.csv")
    clean = adata.obs[["group", "age"]].assign(dose=[0, 1, 10] * 4).rename_axis("sample")
    header, *rows = clean.to_csv().splitlines()
    rows[2] = rows[2].replace("Ctrl", "ctrl")
    (sheet := tmp_path / "sheet.csv").write_text("\n".join([header, units, *rows]))
    found = wo.read(tmp_path / "table.csv", pd.read_csv(sheet) if as_frame else sheet, verbose=False)
    assert found.obs.to_dict("list") == clean.to_dict("list")
    assert "In 'group', gave 'ctrl' the usual spelling" in found.uns["read"]["summary"]


def test_reading_a_sheet_names_a_word_among_its_numbers(tmp_path):
    adata = study(age="n.d.")
    adata.to_df().T.to_csv(tmp_path / "table.csv")
    adata.obs.to_csv(tmp_path / "sheet.csv")
    with pytest.warns(wo.WrapomicsWarning, match=f"'age' holds numbers, but 'n.d.' for {adata.obs_names[2]!r}"):
        found = wo.read(tmp_path / "table.csv", tmp_path / "sheet.csv", verbose=False)
    same(found.obs["age"], [*AGES[:2], np.nan, *AGES[3:]])
    wo.write(found, tmp_path / "saved.h5ad")


@pytest.mark.parametrize("codes", [["NPK", "nPK", "NpK", "npk"], ["S", "s", "O"]])
def test_codes_whose_case_may_be_a_level_stay_apart_and_are_named(codes):
    column = pd.Series(codes * 3, name="treatment")
    with pytest.warns(wo.WrapomicsWarning, match=f"{codes[1]!r}.* in 'treatment' differ only in case"):
        assert cleaned(column) is column
    assert (
        cleaned(pd.Series(["WT", "wt", "Wt", "KO"] * 3)).nunique() == cleaned(pd.Series([*"MmFf"] * 3)).nunique() == 2
    )
