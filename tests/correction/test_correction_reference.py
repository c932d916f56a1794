import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from anndata import AnnData
from anndata.experimental import read_lazy
from helpers import close
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline

import wrapomics as wo
from wrapomics.estimators import BatchCorrector

D = 400


def study(n=90, seed=0, scale=0.2):
    """Three sites, two kits, two groups and RNA integrity, with effects that no seed changes."""
    fixed, rng = np.random.default_rng(99), np.random.default_rng(seed)
    obs = pd.DataFrame(
        {
            "site": np.resize(["a", "b", "c"], n),
            "kit": rng.choice([1, 2], n),
            "group": rng.choice(["ill", "well"], n),
            "rin": rng.normal(8, 1, n),
            "order": np.arange(n),
        },
        index=[f"s{seed}_{at}" for at in range(n)],
    )
    site = np.arange(n) % 3
    effects = {
        "site": fixed.normal(0, 1, (3, D))[site],
        "kit": np.outer(obs["kit"] - 1.5, fixed.normal(0, 1, D)),
        "group": np.outer(obs["group"] == "ill", fixed.normal(0, 1, D)),
        "rin": np.outer(obs["rin"] - 8, fixed.normal(0, 0.5, D)),
        "noise": rng.normal(0, 0.5, (n, D)) * fixed.lognormal(0, scale, (3, D))[site],
    }
    return obs, effects


def made_of(*names, **options):
    obs, effects = study(**options)
    layers = {"clean": 10 + effects["noise"] + effects["group"] * ("group" in names)}
    return AnnData(10 + effects["noise"] + sum(effects[name] for name in names), obs=obs, layers=layers)


def corrected(adata, *arguments, **options):
    return wo.pp.correct_batches(adata, *arguments, copy=True, **options)


def error(adata):
    """The root mean square of what is left of the unwanted effects, apart from each gene's level."""
    return np.sqrt(np.nanvar(adata.layers["corrected"] - adata.layers["clean"], axis=0).mean())


OPTIONS = [
    {"batch_key": "site"},
    {"batch_key": "site", "condition": "group", "reference_batch": "b"},
    {"batch_key": ["site", "kit"], "condition": "group", "remove": "rin"},
    {"batch_key": "site", "order": "order"},
    {"order": "order"},
    {"remove": ["rin"]},
]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_stored_fit_gives_the_cohorts_own_values_one_sample_at_a_time(options, suffix, tmp_path):
    adata = made_of("site", "kit", "group", "rin", n=60)
    adata.X[np.random.default_rng(0).random(adata.shape) < 0.03] = np.nan
    adata.X[(adata.obs["group"] == "ill").to_numpy(), :5] = 3.0
    cohort = corrected(adata, **options)
    wo.write(cohort, tmp_path / f"cohort.{suffix}")
    stored = wo.read(tmp_path / f"cohort.{suffix}")[: None if "order" in options else 3, :7]  # samples keep the drift
    before = pickle.dumps(dict(stored.uns))
    together = corrected(adata[:, ::-1].copy(), reference=stored).layers["corrected"][:, ::-1]
    close(together, cohort.layers["corrected"])
    for row in (0, 31):
        close(corrected(adata[[row]].copy(), reference=stored).layers["corrected"], together[[row]])
    assert pickle.dumps(dict(stored.uns)) == before


def test_new_samples_of_known_batches_lose_all_the_effects():
    names, options = ("site", "kit", "group", "rin"), OPTIONS[2]
    cohort = corrected(made_of(*names, scale=0), **options)
    assert error(cohort) < 0.15
    assert error(corrected(made_of(*names, seed=1, scale=0), reference=cohort)) < 0.15
    assert list(cohort.uns["corrected"]["batches"][:4]) == ["site: a", "site: b", "site: c", "kit: 2"]
    assert cohort.varm["corrected_shifts"].shape == (D, 5)


def test_several_columns_and_a_quantity_agree_with_least_squares():
    adata = made_of("site", "group", "rin", scale=0)
    adata.obs["kit"] = np.where(np.arange(90) % 9 < 1, 2, np.where(adata.obs["site"] == "a", 1, adata.obs["kit"]))
    adata.X += np.outer(adata.obs["kit"], np.random.default_rng(0).normal(size=D))
    design = pd.get_dummies(adata.obs[["site", "kit", "rin", "group"]], drop_first=True, dtype=float).assign(one=1)
    coefficients = pd.DataFrame(np.linalg.lstsq(design, adata.X)[0], design.columns)
    unwanted = ["kit", "rin", "site_b", "site_c"]
    expected = adata.X - (design[unwanted] - design[unwanted].mean()).to_numpy() @ coefficients.loc[unwanted].to_numpy()
    ours = corrected(adata, ["site", "kit"], "group", remove="rin").layers["corrected"]
    assert np.std(ours - expected) < 0.1 * np.std(adata.X - expected)


@pytest.mark.parametrize("columns", [["site", "plate"], ["plate", "site"]])
def test_plates_within_sites_are_no_confounding(columns):
    adata = made_of("site", "group", scale=0)
    adata.obs["plate"] = adata.obs["site"].astype(str) + adata.obs["kit"].astype(str)
    assert error(corrected(adata, columns, "group")) < 0.17


def test_the_reference_batch_stays_and_the_others_take_its_level_and_spread():
    adata = made_of("site", n=300, scale=0.5)
    values, site = corrected(adata, "site", reference_batch="b").layers["corrected"], adata.obs["site"].to_numpy()
    assert np.array_equal(values[site == "b"], adata.X[site == "b"])
    for name in "ac":
        own, target = adata.X[site == name], adata.X[site == "b"]
        plain = (own - own.mean(axis=0)) / own.std(axis=0) * target.std(axis=0) + target.mean(axis=0)
        assert np.std(values[site == name] - plain) < 0.06


def test_a_gene_that_is_constant_in_the_reference_batch_is_counted_and_left():
    adata = made_of("site")
    is_reference = (adata.obs["site"] == "b").to_numpy()
    adata.X[is_reference, 0], adata.X[is_reference, 1] = 10, 0
    with pytest.warns(wo.WrapomicsWarning, match="Left 2 of 400 variables.*constant or undetected in the reference"):
        result = corrected(adata, "site", reference_batch="b")
    assert np.isfinite(result.layers["corrected"]).all()
    assert np.array_equal(result.layers["corrected"][:, :2], adata.X[:, :2])


@pytest.mark.parametrize("condition", [None, "group"])
@pytest.mark.usefixtures("quiet")
def test_a_fit_on_controls_keeps_the_effect_of_patients_who_are_mostly_at_one_site(condition):
    adata = made_of("site", "group", n=450)
    is_well, at_a = (adata.obs["group"] == "well").to_numpy(), (adata.obs["site"] == "a").to_numpy()
    controls = corrected(adata[is_well].copy(), "site", condition)
    patients = corrected(adata[~is_well & (at_a | (np.arange(450) % 10 == 1))].copy(), reference=controls)
    found, true = (patients.layers[name].mean(0) - controls.layers[name].mean(0) for name in ("corrected", "clean"))
    assert np.polyfit(true, found, 1)[0] == pytest.approx(1, abs=0.03)
    assert np.std(found - true) < (0.07 if condition else 0.15)


def test_a_new_batch_is_moved_to_the_reference_and_a_lone_sample_is_named():
    adata = made_of("site", "group", n=120, scale=0)
    is_new = (adata.obs["site"] == "c").to_numpy()
    cohort = corrected(adata[~is_new].copy(), "site", "group")
    with pytest.warns(wo.WrapomicsWarning, match="'c' in 'site' is new, and was moved"):
        new = corrected(adata[is_new].copy(), reference=cohort)
    offsets = [(each.layers["corrected"] - each.layers["clean"]).mean(axis=0) for each in (cohort, new)]
    assert np.std(offsets[0] - offsets[1]) < 0.13
    with pytest.warns(wo.WrapomicsWarning, match="'c' in 'site' is not in the fit, and has 1 sample: 's0_2'"):
        one = corrected(adata[[2]].copy(), reference=cohort)
    assert np.array_equal(one.layers["corrected"], one.X)


def test_an_unseen_group_is_named_and_cannot_place_a_new_batch():
    cohort, new = corrected(made_of("site", "group"), "site", "group"), made_of("site", "group", seed=1, n=12)
    new.obs["group"], new.obs["site"] = "other", ["a", "z"] * 6
    with pytest.warns(wo.WrapomicsWarning, match="6 samples, 0 of them in groups that.*no group 'other' in 'group'"):
        result = corrected(new, reference=cohort)
    close(result.layers["corrected"][::2], new.X[::2] - cohort.varm["corrected_shifts"][:, 0])
    assert np.array_equal(result.layers["corrected"][1::2], new.X[1::2])


def test_drift_is_removed_from_samples_between_the_fitted_ones():
    adata = made_of("site", n=400, scale=0)
    adata.X += np.outer(np.sin(np.arange(400) / 60), np.random.default_rng(0).normal(size=D))
    is_new = np.arange(400) % 4 == 2
    cohort = corrected(adata[~is_new].copy(), "site", order="order")
    assert error(corrected(adata[is_new].copy(), reference=cohort)) < 0.2
    late = adata[[2]].copy()
    late.obs["order"] = 999
    with pytest.warns(wo.WrapomicsWarning, match="does not reach 's0_2'"):
        corrected(late, reference=cohort)


def test_hidden_factors_are_removed_from_new_samples_that_have_none_of_their_own():
    cohort = made_of("group", "rin", scale=0)
    wo.tl.hidden_factors(cohort, "group")
    wo.pp.correct_batches(cohort, condition="group", remove="hidden_factors")
    new = made_of("group", "rin", seed=1, scale=0)
    del new.obs["group"]
    assert error(cohort) < 0.2
    assert error(corrected(new, reference=cohort)) < 0.2


def test_missing_and_extra_genes_are_counted_and_labels_may_have_become_floats():
    adata = made_of("kit")
    cohort, new = corrected(adata, "kit"), adata[:4, 10:].copy()
    new.var_names = [*new.var_names[:-1], "extra"]
    new.obs = pd.DataFrame({"lot": new.obs["kit"].astype(float)})
    with pytest.warns(wo.WrapomicsWarning, match=r"lacks 11 of the reference's 400.*Left 1 of 390 variables \('extra'"):
        wo.pp.correct_batches(new, "lot", reference=cohort)
    close(new.layers["corrected"][:, :-1], cohort.layers["corrected"][:4, 10:-1])
    assert new.var["corrected_status"].iloc[-1] == "unmatched"


def test_what_cannot_be_done_is_refused_with_the_cause():
    adata = made_of("site", "group", n=30)
    adata.obs["dose"] = (adata.obs["group"] == "ill") * 2.0
    cohort, raw = corrected(adata, "site"), AnnData(2**adata.X, obs=adata.obs)
    cases = [
        (adata, {"batch_key": "site", "reference_batch": "z"}, "no batch of at least two samples in 'site'"),
        (adata, {"batch_key": ["site", "kit"], "reference_batch": "a"}, "one label for each column"),
        (adata, {"remove": "site"}, "holds groups"),
        (adata, {"remove": "dose", "condition": "group"}, "'dose' is confounded with 'group'"),
        (adata, {"reference": adata}, "holds no correction"),
        (adata, {"reference": corrected(adata, reference=cohort)}, "use that reference instead"),
        (adata, {"reference": cohort, "condition": "group"}, "the stored fit decides condition"),
        (adata, {"reference": cohort, "batch_key": ["site", "kit"]}, "same number of columns"),
        (AnnData(adata.to_df().add_prefix("x"), obs=adata.obs), {"reference": cohort}, "None of the reference's"),
        (raw, {"reference": cohort}, "Are these raw values"),
    ]
    for data, options, message in cases:
        with pytest.raises((ValueError, TypeError), match=message):
            wo.pp.correct_batches(data, **options)
        assert "corrected" not in data.layers


def test_the_estimator_agrees_with_the_function_and_keeps_names():
    adata = made_of("site", "kit", "group", "rin")
    frame = adata.to_df().join(adata.obs[["site", "kit", "group", "rin"]])
    estimator = BatchCorrector(["site", "kit"], condition="group", remove="rin").set_output(transform="pandas")
    ours = pickle.loads(pickle.dumps(estimator.fit(frame))).transform(frame)
    assert ours.columns.equals(adata.var_names)
    close(ours.to_numpy(), corrected(adata, **OPTIONS[2]).layers["corrected"])
    expected = corrected(adata, "kit").layers["corrected"]
    close(BatchCorrector(0).fit_transform(np.column_stack([adata.obs["kit"], adata.X])), expected)
    close(BatchCorrector().fit_transform(adata.X, batch=adata.obs["kit"]), expected)
    with pytest.raises(ValueError, match="make the batches a column of X"):
        BatchCorrector().fit(adata.X, batch=adata.obs["kit"]).transform(adata.X)


@pytest.mark.usefixtures("quiet")
def test_cross_validation_on_noise_gives_chance_though_labels_follow_the_batches():
    adata = made_of("kit", n=200)
    X, kit = adata.to_df() - 10, adata.obs["kit"]
    y = (kit == 1) ^ (np.arange(200) % 5 == 0)
    folds, frame = StratifiedKFold(5, shuffle=True, random_state=0), X.assign(kit=kit)
    assert cross_val_score(LogisticRegression(), X, y, cv=folds).mean() > 0.7
    scores = cross_val_score(make_pipeline(BatchCorrector("kit"), LogisticRegression()), frame, y, cv=folds)
    assert scores.mean() == pytest.approx(0.5, abs=0.08)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(BatchCorrector(), LogisticRegression())
        train, test = next(folds.split(X, y))
        pipeline.fit(X.iloc[train], y.iloc[train], batch=kit.iloc[train])
        assert np.mean(pipeline.predict(X.iloc[test], batch=kit.iloc[test]) == y.iloc[test]) == scores[0]
        if tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 9):  # 1.7 passes no batch to the score
            close(cross_val_score(pipeline, X, y, cv=folds, params={"batch": kit}), scores)


@pytest.mark.usefixtures("quiet")
def test_a_real_effect_is_learnt_when_whole_batches_are_held_out():
    adata = made_of("site", "group")
    frame = (adata.to_df() - 10).assign(site=adata.obs["site"])
    pipeline = make_pipeline(BatchCorrector("site"), LogisticRegression())
    assert cross_val_score(pipeline, frame, adata.obs["group"], cv=GroupKFold(3), groups=frame["site"]).min() == 1


@pytest.mark.parametrize("kind", ["datetime64[ns]", "category"])
def test_dates_name_batches_too(kind):
    adata = made_of("kit")
    adata.obs["day"] = (pd.Timestamp("2024-03-01") + pd.to_timedelta(adata.obs["kit"], "D")).astype(kind)
    cohort = corrected(adata, "day")
    close(corrected(adata[:1].copy(), reference=cohort).layers["corrected"], cohort.layers["corrected"][:1])


def test_a_quantity_far_beyond_the_fitted_ones_is_named_and_not_extrapolated():
    adata = made_of("rin")
    new = adata[:1].copy()
    new.obs["rin"] = 95
    with pytest.warns(wo.WrapomicsWarning, match="The 'rin' of 's0_0' lies over 6 standard deviations"):
        wo.pp.correct_batches(new, reference=corrected(adata, remove="rin"))
    close(new.layers["corrected"], new.X)


def test_a_lazy_reference_gives_the_same_values(tmp_path):
    adata = made_of("site", "kit", "group", "rin")
    cohort = corrected(adata, **OPTIONS[2])
    wo.write(cohort, tmp_path / "cohort.zarr")
    lazy = read_lazy(tmp_path / "cohort.zarr")
    close(corrected(adata[:2].copy(), reference=lazy).layers["corrected"], cohort.layers["corrected"][:2])
