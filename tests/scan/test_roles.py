"""Which columns of a plain table are samples, and on which side the samples are, where no format says so."""

import warnings

import numpy as np
import pandas as pd
import pytest

import wrapomics as wo

RNG = np.random.default_rng(0)
SAMPLES = ["wt_1", "wt_2", "wt_3", "ko_1", "ko_2", "ko_3"]
LEVELS = np.exp(RNG.normal(6, 1.5, (200, 1)))
COUNTS = pd.DataFrame(RNG.poisson(LEVELS * RNG.gamma(20, 1 / 20, (200, 6))), [f"x{i}" for i in range(200)], SAMPLES)
AREAS = (COUNTS * RNG.uniform(90, 110, COUNTS.shape)).round(2)


@pytest.fixture
def read(tmp_path):
    def write_and_read(table, heading="id", **options):
        table.to_csv(tmp_path / "table.csv", index_label=heading)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            adata = wo.read(tmp_path / "table.csv", verbose=False, **options)
        return adata, " ".join(str(each.message) for each in caught)

    return write_and_read


NO_SAMPLES = {
    "a probability": (AREAS, RNG.uniform(size=200)),
    "a signed change": (AREAS, RNG.normal(size=200)),
    "fractions among counts": (COUNTS, RNG.gamma(2, 200, 200)),
    "small counts among fractions": (AREAS, RNG.integers(1, 40, 200)),
    "a constant": (COUNTS, 1),
    "a counter": (COUNTS, np.arange(200) + 1),
    "a group's mean": (AREAS, AREAS.iloc[:, :3].mean(axis=1).round(1)),
    "the sum": (COUNTS, COUNTS.sum(axis=1)),
}


@pytest.mark.parametrize("kind", NO_SAMPLES)
def test_values_alone_show_that_a_column_is_no_sample(kind, read):
    table, column = NO_SAMPLES[kind]
    adata, said = read(table.assign(Spalte=column))
    assert (list(adata.obs_names), list(adata.var)) == (SAMPLES, ["Spalte"])
    assert "'Spalte' for annotation" in said


@pytest.mark.parametrize("name", ["log2FC KO vs WT", "meanWT", "adj.P.Val_a", "KO/WT ratio", "SD"])
def test_a_header_and_values_together_do(name, read):
    assert list(read(AREAS.assign(**{name: RNG.gamma(2, 1, 200)}))[0].obs_names) == SAMPLES


STILL_SAMPLES = {
    "a failed library": (COUNTS, "HeLa", RNG.poisson(0.3, 200)),
    "an empty library": (COUNTS, "HeLa", 0),
    "a blank": (AREAS, "Blank", RNG.uniform(size=200)),
    "a sample on another scale": (COUNTS, "ko_4", np.log2(COUNTS["ko_1"] + 1)),
    "an even mixture": (AREAS, "ko_4", AREAS.iloc[:, 2:4].mean(axis=1)),
    "another tissue": (AREAS, "brain", AREAS["wt_1"].to_numpy()[::-1]),
    "a word of statistics": (COUNTS, "Total_RNA", RNG.poisson(LEVELS[:, 0])),
}


@pytest.mark.parametrize("kind", STILL_SAMPLES)
def test_a_sample_that_is_unlike_the_others_stays(kind, read):
    table, name, column = STILL_SAMPLES[kind]
    assert list(read(table.assign(**{name: column}))[0].obs_names) == [*SAMPLES, name]


def test_the_sheet_keeps_any_column_and_a_table_of_ratios_is_read(read):
    sheet = pd.DataFrame({"sample": [*SAMPLES, "mean_1"]})
    assert read(AREAS.assign(mean_1=AREAS.mean(axis=1)), samples=sheet)[0].n_obs == 7
    ratios = pd.DataFrame(RNG.normal(size=(200, 4)), COUNTS.index, [f"Ratio H/L {i}" for i in range(4)])
    assert read(ratios)[0].n_obs == 4


def test_results_without_their_samples_are_refused(read):
    results = pd.DataFrame(RNG.uniform(size=(200, 6)), COUNTS.index)
    with pytest.raises(ValueError, match=r"It holds statistics.*no column for each sample"):
        read(results.set_axis(["baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "padj"], axis=1))


def test_one_of_two_blocks_under_the_same_names_is_chosen_but_replicates_stay(read):
    both = pd.concat([COUNTS, COUNTS / COUNTS.sum() * 1e6], axis=1)
    adata, said = read(both)
    np.testing.assert_array_equal(adata.X.T, COUNTS)
    assert "also takes 'block 2'" in said
    np.testing.assert_allclose(read(both, quantity="block 2")[0].X.sum(axis=1), 1e6)
    assert read(pd.concat([COUNTS, pd.DataFrame(RNG.poisson(COUNTS), COUNTS.index, SAMPLES)], axis=1))[0].n_obs == 12


IN_ROWS = {
    "accessions of samples": AREAS.T.set_axis([f"GSM{i}" for i in range(6)]),
    "accessions of genes": AREAS.set_axis([f"ENSG{i:011}" for i in range(200)]).T,
    "familiar names": AREAS.rename({"x1": "Actb", "x2": "Gapdh", "x3": "B2m"}).T,
    "a column of traits": AREAS.T.assign(Sex=list("mfmfmf"), BMI=RNG.uniform(20, 30, 6)),
}


@pytest.mark.parametrize("evidence", IN_ROWS)
def test_the_names_show_that_samples_are_in_rows(evidence, read):
    adata, said = read(IN_ROWS[evidence], "")
    np.testing.assert_array_equal(adata.X, AREAS.T)
    assert "samples_in" not in said


def test_the_sheet_finds_the_samples_in_a_later_column(read):
    table = AREAS.T.reset_index(names="tube").set_axis([f"well {i}" for i in range(6)])
    assert list(read(table, "well", samples=pd.DataFrame({"name": SAMPLES}))[0].obs_names) == SAMPLES


def test_levels_show_the_side_where_names_do_not(read):
    adata, _ = read(AREAS.T.set_axis(list("abcdef")), "")
    assert list(adata.obs_names) == list("abcdef")
    assert "the columns differ in level" in adata.uns["read"]["summary"]
    wide = pd.DataFrame(RNG.poisson(LEVELS[:20] * RNG.uniform(0.5, 2, 90)), COUNTS.index[:20]).add_prefix("v")
    assert (read(wide)[0].n_obs, read(wide)[1]) == (90, "")


def test_a_wide_table_that_nothing_tells_about_names_the_option(read):
    centred = pd.DataFrame(RNG.normal(size=(6, 200)), list("abcdef"), COUNTS.index)
    with pytest.raises(ValueError, match="samples_in='rows'"):
        read(centred, "")
    assert not read(centred, "", samples_in="rows")[1]


def test_whole_numbers_are_intensities_by_a_header_or_by_their_zeros(read):
    gaps = (AREAS.round() + 500).mask(RNG.uniform(size=AREAS.shape) < 0.05, 0)
    for table, heading, kind in (
        (COUNTS, "gene", "counts"),
        (COUNTS, "Metabolite", "intensities"),
        (gaps, "id", "intensities"),
    ):
        assert wo.pp.prepare(read(table, heading)[0], copy=True).uns["prepare"]["params"]["kind"] == kind


def test_a_groups_mean_and_spread_are_no_samples_whatever_the_group_is_called(read):
    means = {"ctrl": AREAS.iloc[:, :3].mean(axis=1), "SD ctrl": AREAS.iloc[:, :3].std(axis=1), "padj": 0.5}
    assert list(read(AREAS.assign(**means))[0].obs_names) == SAMPLES
    normalised = (COUNTS.iloc[:, :3] * RNG.uniform(0.8, 1.2, (200, 3))).mean(axis=1)
    assert list(read(COUNTS.assign(wt=normalised))[0].obs_names) == SAMPLES


def test_what_describes_cells_in_rows_is_no_gene(read):
    cells = COUNTS.T.assign(nCount_RNA=COUNTS.sum(), seurat_clusters=1, UMAP_1=-0.5, **{"percent.mt": 2.5})
    assert list(read(cells, "SampleID")[0].var_names) == list(COUNTS.index)


def test_a_frame_as_the_sheet_keeps_a_sample_whatever_its_name(read):
    sheet = pd.DataFrame({"s": [*SAMPLES, "Total"]})
    assert read(COUNTS.assign(Total=COUNTS["wt_1"]), samples=sheet)[0].n_obs == 7


@pytest.mark.parametrize("offset", [0, 8])
def test_a_factor_that_all_genes_share_does_not_turn_the_table(offset, read):
    values = 0.8 * RNG.normal(size=30) + 0.6 * RNG.normal(size=(200, 30)) + offset
    assert read(pd.DataFrame(values, COUNTS.index).add_prefix("v"))[0].n_obs == 30


@pytest.mark.parametrize("spread", [0.3, 0.6, 1.0])
def test_ratios_to_a_reference_are_logged_and_logs_around_one_are_not(spread, read):
    logs = AREAS * 0 + RNG.normal(0, spread, AREAS.shape)
    for table, kind in ((np.exp(logs), "intensities"), (logs, "none"), (1 + logs / 8, "none")):
        assert wo.pp.prepare(read(table)[0], copy=True).uns["prepare"]["params"]["kind"] == kind


def test_numbered_blocks_are_replicates_even_if_one_has_failed(read):
    table = pd.concat([AREAS.add_suffix("_01"), (AREAS / 100).add_suffix("_02")], axis=1)
    assert list(read(table)[0].obs_names) == list(table)
    merged = COUNTS.merge(COUNTS / COUNTS.sum() * 1e6, left_index=True, right_index=True)
    assert list(read(merged)[0].obs_names) == SAMPLES


def test_a_constant_before_the_variables_describes_the_samples(read):
    table = COUNTS.set_axis([f"Otu{at:04}" for at in range(200)]).T
    adata, said = read(pd.concat([pd.Series(200, table.index, name="numOtus"), table], axis=1), "Group")
    assert list(adata.var_names) == list(table)
    assert "numOtus" in adata.obs
    assert "numOtus" in said
    assert read(table.rename(columns={"Otu0000": "Glucose"}), "Group")[0].n_vars == 200


def test_positions_in_a_spectrum_are_variables(read):
    table = pd.DataFrame(RNG.normal(size=(6, 200)), list("abcdef"), np.linspace(9.98, 0.5, 200).round(3))
    assert list(read(table, "id")[0].obs_names) == list("abcdef")
    assert list(read(table.T, "id")[0].obs_names) == list("abcdef")
    assert read(table, "gene_id")[0].n_obs == read(table.T, "sample_id")[0].n_obs == 200


def test_numbered_samples_behind_a_column_of_names_have_a_header(read):
    table = AREAS.set_axis(421474 + 4 * np.arange(6), axis=1).reset_index(names="Name")
    adata, _ = read(table.set_axis([f"*{at % 40}*" for at in range(200)]), "Ion")
    assert list(adata.obs_names) == list(map(str, table.columns[1:]))
    assert list(adata.var_names) == list(AREAS.index)


def test_a_group_with_more_filled_gaps_is_no_other_quantity(read):
    few, many = (AREAS.round().mask(RNG.uniform(size=AREAS.shape) < share, 1) for share in (0.3, 0.7))
    table = pd.concat([few.add_prefix("early_"), many.add_prefix("late_")], axis=1)
    assert list(read(table)[0].obs_names) == list(table)


def test_logs_and_copy_numbers_around_one_are_no_ratios(read):
    logs = np.log1p(RNG.lognormal(0.5, 0.8, AREAS.shape))
    copies = RNG.choice([0.5, 1, 1.5, 2], AREAS.shape, p=[0.06, 0.82, 0.07, 0.05])
    for values in (logs, copies):
        assert wo.pp.prepare(read(AREAS * 0 + values)[0], copy=True).uns["prepare"]["params"]["kind"] == "none"


def test_a_gene_without_a_name_in_the_first_line_is_no_header(tmp_path):
    COUNTS.assign(name="no name").iloc[:, ::-1].to_csv(tmp_path / "table.csv", header=False)
    with pytest.raises(ValueError, match="seems to have no header"):
        wo.read(tmp_path / "table.csv")


@pytest.mark.parametrize(("subject", "used"), [(None, "donor"), ("", None)])
def test_an_empty_subject_says_that_the_samples_are_independent(subject, used, quiet):
    adata = wo.datasets.simulate(16, 100)
    adata.obs["donor"], adata.obs["run"] = np.repeat(list("abcdefgh"), 2), ["x", "y"] * 8
    stored = wo.scan(adata, batch="run", subject=subject).adata.uns
    assert [stored[key]["params"].get("subject_key") for key in ("batch_effects", "associations")] == [used, used]
