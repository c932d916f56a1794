"""Wrong labels, in groups from two samples up, and the innocent readings that must come first."""

import re

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close

import wrapomics as wo
from wrapomics._sample_qc import labels as many_groups
from wrapomics._sample_qc.api import StoredSampleChecks
from wrapomics._sample_qc.two_groups import GroupFit, PairFit

pytestmark = pytest.mark.usefixtures("quiet")


def study(seed=0, noise=0.25, **columns):
    """Logs in which each column is given as (labels, share of the genes that they move, size of that effect)."""
    rng = np.random.default_rng(seed)
    obs = pd.DataFrame({name: [str(each) for each in labels] for name, (labels, _, _) in columns.items()})
    X = rng.normal(9, 1.5, 600) + rng.normal(size=(len(obs), 600)) * np.reshape(noise, (-1, 1))
    for name, (_, share, size) in columns.items():
        codes, levels = pd.factorize(obs[name])
        X += ((rng.random((len(levels), 600)) < share) * rng.normal(0, size, (len(levels), 600)))[codes]
    return anndata.AnnData(X, obs=obs.rename(index="s{}".format))


def swap(adata, key, *names):
    adata.obs.loc[list(names), key] = adata.obs.loc[list(names[::-1]), key].to_numpy()
    return adata


def found(adata, groupby="group", **options):
    wo.tl.sample_qc(adata, groupby, **options)
    table = wo.get.sample_problems(adata)
    return {row.sample: f"{row.severity} {row.problem}" for row in table.itertuples()}


def test_leaving_a_sample_out_equals_a_fit_without_it():
    values, codes = np.random.default_rng(0).normal(size=(12, 30)), np.repeat([0, 1, 2], 4)
    covariates = np.eye(2)[np.arange(12) % 2]
    pair = PairFit(GroupFit(values, np.zeros(values.shape, bool), codes, covariates), 0, 2)
    divided = np.array([2, 0, 0, 0, 1, 1, 1, 1, 2, 2, 0, 2])
    held_out = pair.held_out(divided[pair.rows] == 2)
    design = np.hstack([np.eye(3)[divided], covariates])
    for at, row in enumerate(pair.rows):
        fit = np.linalg.lstsq(np.delete(design, row, 0), np.delete(values, row, 0), rcond=None)[0]
        close(held_out.residuals[at], values[row] - design[row] @ fit)
        close(held_out.changes[at], fit[2 - divided[row]] - fit[divided[row]])


def test_the_gain_of_a_swap_is_the_fall_of_the_sum_of_squares():
    adata = swap(study(group=(np.arange(15) % 5, 0.3, 2)), "group", "s0", "s1")
    codes = adata.obs["group"].astype(int).to_numpy()
    fit = many_groups._JointFit(adata.X, codes, np.empty((15, 0)))
    (change,) = fit.best_moves()
    squares = [pd.DataFrame(fit.markers).groupby(own).var().sum().sum() * 2 for own in (codes, np.arange(15) % 5)]
    assert change.rows == [0, 1]
    assert change.gain == pytest.approx((squares[0] - squares[1]) / (squares[0] / 10))


@pytest.mark.parametrize(("groups", "size"), [(2, 3), (3, 3), (4, 3), (12, 3), (2, 5), (3, 150)])
def test_a_swap_is_found_in_groups_of_any_size(groups, size):
    adata = study(group=(np.arange(groups * size) % groups, 0.1, 2))
    assert found(adata) == {}
    assert adata.obs["qc_swap_score_group"].max() < 0.3
    assert found(swap(adata, "group", "s0", "s1")) == dict.fromkeys(["s0", "s1"], "clear mislabelled")


def test_a_row_of_labels_that_slipped_by_one_is_found():
    adata = study(group=(np.arange(60) % 3, 0.1, 2))
    adata.obs.iloc[:6, 0] = np.roll(adata.obs["group"].iloc[:6], 1)
    assert found(adata) == {f"s{at}": "clear mislabelled" for at in range(6)}


def test_both_swaps_that_fit_groups_of_two_are_named_unless_another_column_decides():
    adata = study(group=("AABBCCDD", 0.1, 2), kind=("xxyyxxyy", 0.3, 3))
    swap(swap(adata, "group", "s0", "s2"), "kind", "s0", "s2")
    assert found(adata) == {f"s{at}": "borderline mislabelled" for at in range(4)}
    assert "either" in wo.get.sample_problems(adata)["evidence"][0]
    assert found(adata, labels="kind") == dict.fromkeys(["s0", "s2"], "clear mislabelled")
    scores = adata.obs["qc_swap_score_group"]
    assert scores.drop(["s0", "s2"]).max() < 0.3 < 0.7 < scores[["s0", "s2"]].min()


@pytest.mark.parametrize(("name", "severity"), [("donor", "clear"), ("Replicate", "borderline")])
def test_the_number_of_a_replicate_is_no_identity(name, severity):
    adata = study(group=("AB" * 9, 0.2, 1), **{name: (np.arange(18) // 6, 0.3, 2)})
    swap(adata, name, "s0", "s6")
    assert found(adata, labels=name) == dict.fromkeys(["s0", "s6"], f"{severity} mislabelled")


def test_a_wrong_sex_is_found_by_its_few_markers():
    adata = study(group=("A" * 12 + "B" * 12, 0.2, 1), gender=("MF" * 12, 0, 0))
    adata.X[::2, :6] += 6
    adata.obs.loc["s0", "gender"] = "F"
    assert found(adata) == {}
    assert found(adata, labels="gender") == {"s0": "clear mislabelled"}


def test_samples_swapped_between_donors_are_found():
    adata = study(group=("AB" * 10, 0.2, 1), donor=(np.arange(20) // 2, 0.3, 0.5))
    assert found(adata, labels="donor") == {}
    assert adata.uns["qc"]["labels"] == {"group": "checked", "donor": "checked"}
    assert set(found(swap(adata, "donor", "s1", "s3"), labels="donor")) == {"s0", "s1", "s2", "s3"}


def test_the_sex_chromosomes_are_no_markers_of_a_condition():
    adata = study(noise=0.15, group=("A" * 8 + "B" * 7, 0.05, 1))
    adata.X[np.array(list("FFFFFFFMFFMMMMM")) == "M", :6] += 10
    assert found(adata) == {}


@pytest.mark.parametrize(("other", "options"), [("run", {}), ("day", {"covariates": "day"})])
def test_a_batch_that_nearly_follows_the_condition_explains_it(other, options):
    adata = study(group=("AAABBB", 0, 0), **{other: ("xxyxyy", 0.3, 3)})
    assert not any("mislabelled" in each for each in found(adata, **options).values())
    assert other in adata.uns["qc"]["explained"][0]
    assert adata.uns["qc"]["params"]["covariates"] == [other]


def test_a_donor_whose_replicates_all_resemble_the_other_group_is_not_accused():
    adata = study(group=("A" * 12 + "B" * 12, 0.2, 2), donor=(np.arange(24) // 2, 0.1, 0.3))
    adata.obs.loc[["s0", "s1"], "group"] = "B"
    assert found(adata) == {}
    assert re.search("'sample #0+', 'sample #0*1' resemble another group", adata.uns["qc"]["explained"][0])


@pytest.mark.parametrize("size", [3, 6])
def test_a_noisier_group_has_no_outliers_but_its_own(size):
    noise = np.repeat([0.2, 0.6], [12, size])
    labels = ("c" * 12 + "t" * size, 0.1, 3)
    assert found(study(noise=noise, group=labels)) == {}
    noise[-1] = 3
    assert found(study(noise=noise, group=labels))[f"s{11 + size}"] == "clear outlier"


def test_findings_do_not_depend_on_the_order_of_samples_or_genes():
    rng = np.random.default_rng(0)
    adata = swap(study(noise=0.4, group=(np.arange(18) % 6, 0.1, 1)), "group", "s0", "s1")
    expected, scores = found(adata), adata.obs["qc_swap_score_group"]
    assert expected
    for _ in range(3):
        shuffled = adata[rng.permutation(18)][:, rng.permutation(600)].copy()
        assert found(shuffled) == expected
        close(shuffled.obs["qc_swap_score_group"][scores.index], scores)


def test_groups_that_cannot_be_told_apart_are_recorded():
    adata = study(group=("AAAABBBBCCCC", 0, 0), treated=("nnnnyyyyyyyy", 0.2, 2))
    assert found(adata) == {}
    assert adata.uns["qc"]["alike"].tolist() == [["group", "B", "C"]]


@pytest.mark.parametrize("key", ["donor", "group"])
def test_a_column_that_follows_the_true_labels_does_not_hide_a_swap(key):
    donor = np.arange(40) // 2
    adata = study(group=(donor % 2, 0.2, 2), donor=(donor, 0.3, 0.7))
    assert {"s1", "s3"} <= set(found(swap(adata, key, "s1", "s3"), labels="donor"))
    assert f'"column": "{key}"' in adata.obsm["qc_findings"].tobytes().decode()


@pytest.mark.parametrize("seed", range(100, 105))
@pytest.mark.parametrize(("weak", "n_clear"), [(np.linspace(-0.1, 0.8, 10), 0), ([0, 0, 0], 3), ([0, 0.6], 1)])
def test_a_group_that_trails_off_towards_the_other_is_not_clearly_mislabelled(weak, n_clear, seed):
    adata = study(seed, group=("A" * 25 + "B" * 50, 0, 0))
    dose = np.r_[np.zeros(25), weak, np.ones(50 - len(weak))]
    adata.X[:, :60] += dose[:, None] * np.resize([1, -1], 60)
    assert list(found(adata).values()).count("clear mislabelled") == n_clear


def test_calibrators_are_a_pool_of_their_own():
    pools = ["Sample"] * 16 + ["QC"] * 4 + ["Calibrator"] * 4
    adata = study(noise=np.repeat([0.25, 0.01], [16, 8]), type=(pools, 0.5, 2))
    assert found(adata, None) == {}
    adata.obs["type"] = adata.obs["type"].replace("Calibrator", "Sample")
    assert set(found(adata, None)) == {"s20", "s21", "s22", "s23"}


def test_the_correlations_of_samples_cap_high_and_low_values_alike():
    high = wo.datasets.simulate(12, 200, shift=8)
    low = anndata.AnnData(-high.X)
    close(*(wo.tl.sample_qc(each, kind="none", copy=True).obsp["qc_correlations"] for each in (high, low)), 1e-5)


@pytest.mark.parametrize(
    "other",
    [list("xxxyxyyy"), [1, 1, 2, 3, 2, 3, 4, 4], [1, 2, 3, 7, 4, 5, 6, 8], [f"2024-03-0{day}" for day in "12374568"]],
    ids=["groups", "numbered groups", "an order", "dates"],
)
def test_any_column_can_explain_a_swap(other):
    adata = study(group=("AAAABBBB", 0, 0), unknown=("xxxyxyyy", 0.2, 1.5))
    del adata.obs["unknown"]
    assert found(adata) == dict.fromkeys(["s3", "s4"], "clear mislabelled")
    adata.obs["what"] = other
    assert not any("mislabelled" in each for each in found(adata).values())
    assert "'what' may explain" in adata.uns["qc"]["explained"][0]


def test_drift_explains_a_sample_that_was_run_again_at_the_end():
    adata = study(group=("A" * 15 + "B" * 15, 0, 0))
    order = np.r_[40, 1:30]
    adata.X += np.outer(np.tanh((order - 14.5) / 4), np.random.default_rng(1).normal(0, 0.5, 600))
    assert "mislabelled" in found(adata)["s0"]
    adata.obs["position"] = order
    assert not any("mislabelled" in each for each in found(adata).values())


@pytest.mark.parametrize("groups", [3, 6])
def test_a_strong_batch_of_any_name_does_not_hide_a_swap(groups):
    adata = study(group=(np.arange(groups * 3) // 3, 0.3, 1), what=("xyz" * groups, 1, 2))
    assert found(swap(adata, "group", "s0", "s4")) == dict.fromkeys(["s0", "s4"], "clear mislabelled")
    assert list(adata.uns["qc"]["influential"]) == ["what"]


def test_a_column_that_pools_distinct_groups_explains_no_swap():
    adata = study(group=("AAABBBCCC", 0.2, 2), treated=("nnnyyyyyy", 0, 0))
    assert found(swap(adata, "group", "s0", "s3")) == dict.fromkeys(["s0", "s3"], "clear mislabelled")


@pytest.mark.parametrize("tumour", [12, 40, 71])
def test_a_swap_between_a_tight_group_and_a_varied_one_is_found(tumour):
    purity = np.r_[np.zeros(12), np.linspace(0.3, 1.5, 60)]
    adata = study(noise=0.25 + purity / 2, group=("N" * 12 + "T" * 60, 0, 0))
    adata.X[:, :200] += purity[:, None] * np.resize([1.5, -1.5], 200)
    assert not any("mislabelled" in each for each in found(adata).values())
    assert adata.uns["qc"]["labels"] == {"group": "checked"}
    accused = found(swap(adata, "group", "s0", f"s{tumour}"))
    assert {name for name, problem in accused.items() if "mislabelled" in problem} == {"s0", f"s{tumour}"}


@pytest.mark.parametrize("is_detection", [True, False], ids=["gaps tell the groups apart", "gaps are random"])
def test_a_swap_is_found_whatever_the_gaps_mean(is_detection):
    adata = study(group=("AAAABBBB", 0 if is_detection else 0.2, 2))
    adata.X[np.random.default_rng(1).random(adata.shape) < (0.03 if is_detection else 0.25)] = np.nan
    if is_detection:
        adata.X[:4, :60] = np.nan
    assert found(adata) == {}
    assert found(swap(adata, "group", "s0", "s5")) == dict.fromkeys(["s0", "s5"], "clear mislabelled")


def test_two_samples_that_fit_each_others_label_are_a_swap_with_suggested_labels():
    adata = swap(study(group=("ABC" * 8, 0.2, 2)), "group", "s0", "s1")
    adata.obs.loc["s2", "group"] = "A"
    found(adata)
    table = StoredSampleChecks.of(adata, "qc").findings.set_index("sample")
    assert table["suggested"].to_dict() == {"s0": "A", "s1": "B", "s2": "C"}
    assert table["evidence"].str.startswith("'s0' and 's1' look like a swap").tolist() == [True, True, False]


def test_many_donors_are_checked_in_parts(monkeypatch):
    monkeypatch.setattr(many_groups, "_PART", 30)
    monkeypatch.setattr(many_groups, "_MAX_PAIRS", 20)
    adata = swap(study(group=(np.arange(90) // 3, 0.3, 1)), "group", "s0", "s88")
    assert found(adata) == dict.fromkeys(["s0", "s88"], "clear mislabelled")
    assert adata.obs["qc_swap_score_group"].notna().all()


def test_the_ends_of_a_quantity_are_no_outliers():
    noise = np.where(np.arange(30) == 14, 0.7, 0.25)
    adata = study(noise=noise, group=("AB" * 15, 0.2, 1))
    adata.obs["age"] = np.r_[20, np.linspace(40, 60, 28), 80]
    adata.X[:, :300] += np.outer(adata.obs["age"] - 50, np.resize([0.04, -0.04], 300))
    assert {"s0", "s29"} <= set(found(adata))
    assert found(adata, covariates="age") == {"s14": "clear outlier"}


@pytest.mark.parametrize(("strong", "weak"), [("group", "donor"), ("donor", "group")])
def test_in_two_by_two_the_stronger_column_explains_the_other(strong, weak):
    adata = study(**{strong: ("ABAB", 0.3, 2), weak: ("xxyy", 0, 0)})
    assert found(adata, labels="donor") == {}
