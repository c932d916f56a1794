"""`tl.associations`: test the columns of a sample sheet against the data, by PERMANOVA."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._columns import as_strata
from .._components.solvers import row_products
from .._counts.pseudobulk import MIN_CELLS, label_codes
from .._design.regression import Trait, overlaps
from .._design.study import StudyDesign, distinct_names
from .._docs import fill_docstring
from .._matrix import Matrix
from .._prepare.donors import Donors, SumsOfCells
from .._prepare.slots import as_logs
from .._runtime.checks import as_seed, name_list, one_name, whole_number
from .._runtime.messages import listed, warn, warn_once
from .._runtime.parallel import running, serial_blas
from .._scaling.standardize import StandardizeOptions
from .._stats import qvalues
from .._store.reading import column, read_matrix, sheet_columns
from .._store.writing import check_free_key, record, source_params, write
from .._types import DataKind, Seed, VariableMask
from .design import BatchDesign
from .testing import PERMUTED_ROWS, batch_sums, clipped_values, over_labellings, permutation_pvalues

_RANGES = 3  # a quantity is cut into so many, whose sums of cells are thinned to equal depths


def _quantity_shares(design: BatchDesign, gram: np.ndarray, trait: Trait, trials: int, seed: int) -> np.ndarray:
    """Return the share of the variance that a straight line in the ranks explains, under every labelling."""
    rank_of_code = trait.rank_of_code()

    def shares(codes: np.ndarray) -> np.ndarray:
        ranks = design.centred(rank_of_code[codes].T)
        return np.asarray((gram @ ranks * ranks).sum(axis=0) / np.maximum(np.square(ranks).sum(axis=0), 1e-12))

    return np.concatenate(over_labellings(shares, design, trials, seed)) / (np.trace(gram) or 1)


def _group_shares(design: BatchDesign, gram: np.ndarray, trials: int, seed: int) -> np.ndarray:
    """Return the share of the variance that lies between the groups, under every labelling."""
    _, scatter, sizes = batch_sums(design, gram, np.zeros(len(gram)), trials, seed)
    return np.asarray((scatter / sizes).sum(axis=1))


def _design(
    codes: np.ndarray, strata: np.ndarray | None, subjects: np.ndarray | None
) -> tuple[BatchDesign, np.ndarray]:
    """Return the design in which a trait takes the place of the batch, and the positions of its samples."""
    strata = np.zeros(len(codes), int) if strata is None else strata
    rows = np.flatnonzero((codes >= 0) & (strata >= 0))
    if subjects is not None:
        subjects = np.where(subjects < 0, subjects.max() + 1 + np.arange(len(codes)), subjects)[rows]
    levels, batch = np.unique(codes[rows], return_inverse=True)
    return BatchDesign(batch, np.unique(strata[rows], return_inverse=True)[1], pd.Index(levels), subjects), rows


class _Test(NamedTuple):
    """The options of the tests."""

    design: StudyDesign
    masked: np.ndarray | None
    n_permutations: int
    seed: int

    def trait(self, adata: AnnData, name: str) -> Trait:
        """Read a column. That of the subjects is groups, whatever its numbers look like."""
        values = column(adata, "obs", name)
        return Trait.of(values.astype(object) if name == self.design.subject else values)

    def _table(self, adata: AnnData, values: Matrix, traits: dict[str, Trait]) -> pd.DataFrame:
        """Return a row for each trait. The condition and the subjects restrict the permutations of all other traits."""
        condition, subject = self.design.condition, self.design.subject
        strata = None if condition is None else pd.factorize(as_strata(column(adata, "obs", condition)))[0]
        subjects = self.trait(adata, subject).codes if subject else None
        transformed = clipped_values(values, StandardizeOptions(seed=self.seed))
        if not transformed.varies.any():
            raise ValueError("Every variable is constant or empty, so nothing can explain the data.")
        sample, sampled = transformed.matrix.sample(PERMUTED_ROWS, self.seed)

        def test(name: str) -> tuple[int, float, float, float]:
            design, rows = _design(
                traits[name].codes[sampled],
                None if strata is None or name == condition else strata[sampled],
                None if subjects is None or name == subject else subjects[sampled],
            )
            trait = traits[name].rows(sampled[rows])
            if trait.fault() or not design.information.any():
                return len(rows), np.nan, np.nan, np.nan
            centred = design.centred(design.centred(gram[np.ix_(rows, rows)]).T)
            if trait.is_quantity:
                shares = _quantity_shares(design, centred, trait, self.n_permutations, self.seed)
            else:
                shares = _group_shares(design, centred, self.n_permutations, self.seed)
            return len(rows), shares[0], shares[1:].mean(), permutation_pvalues(shares[:, None])[0, 0]

        with serial_blas:
            gram = row_products(sample, transformed.unit_length_map(keep_missing=False))[0]
            results = [test(name) for name in traits]
        return pd.DataFrame(
            results, list(traits), ["n_samples", "variance_share", "variance_share_by_chance", "pvalue"]
        )

    def of_samples(
        self, adata: AnnData, asked: Sequence[str], layer: str | None, kind: DataKind
    ) -> tuple[pd.DataFrame, dict[str, str], str]:
        """Return a row for each column that can be tested, why the others cannot, and what the values were."""
        traits = {str(name): self.trait(adata, name) for name in asked}
        skipped = {name: fault for name, trait in traits.items() if (fault := trait.fault())}
        traits = {name: trait for name, trait in traits.items() if name not in skipped}
        if not traits:
            return pd.DataFrame(), skipped, kind
        matrix = read_matrix(adata, layer, None if self.masked is None else ~self.masked)
        logs, sums, tables = as_logs(adata, matrix, layer, kind), SumsOfCells.of(adata, layer, kind), []
        for name, (codes, is_quantity) in list(traits.items()) if sums else ():
            groups = codes * _RANGES // (codes.max() + 1) if is_quantity else codes
            if sums and (thinned := sums.thinned_logs(np.where(codes < 0, -1, groups), matrix, self.seed)):
                tables.append(self._table(adata, thinned, {name: traits.pop(name)}))
        if traits:
            tables.append(self._table(adata, logs.matrix, traits))
        return pd.concat(tables), skipped, logs.kind

    def of_cells(self, donors: Donors, asked: Sequence[str]) -> tuple[pd.DataFrame, dict[str, str], AnnData]:
        """Test the columns on the donors' sums. One that varies within those gets a sum for each of its groups.

        In place of the kind of values, it returns a sheet with a row for each combination of labels that occurs.
        """
        cells, summed = donors.cells, donors.sums(self.design.condition)
        varying = [name for name in asked if name not in summed.sums.obs]
        constant = [name for name in asked if name in summed.sums.obs]
        table, skipped, _ = self.of_samples(summed.sums, constant, None, "counts")
        tables = [table]
        for name in varying:
            keys = list(filter(None, [donors.key, self.design.condition, name]))
            if self.trait(cells, name).is_quantity or label_codes(cells, keys).max() >= cells.n_obs / MIN_CELLS:
                skipped[str(name)] = "a value for each cell, and the samples are the donors"
                continue
            table, faults, _ = self.of_samples(donors.sums(self.design.condition, name).sums, [name], None, "counts")
            tables.append(table)
            skipped |= faults
        warn_once(summed.left_out)
        sheet = {
            name: column(cells, "obs", name)
            for name in [donors.key, *asked]
            if name == donors.key or str(name) not in skipped
        }
        distinct = pd.DataFrame(sheet).drop_duplicates()
        return pd.concat(tables), skipped, AnnData(obs=distinct.set_axis(np.arange(len(distinct)).astype(str)))


@fill_docstring
def associations(
    adata: AnnData,
    columns: str | Sequence[str] | None = None,
    *,
    condition: str | None = None,
    subject_key: str | None = None,
    kind: DataKind = "auto",
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = "associations",
    n_permutations: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Test every column of the sample sheet against the data, and against the other columns.

    It finds a batch that nobody thought of, and shows what is confounded. Each column is :ref:`groups or a quantity
    <groups-or-a-quantity>`, and a quantity is tested by its ranks. Each test leaves out the samples that lack a value.

    Single cells are summed by donor, and the sums are tested. Sums of cells are thinned for each column whose groups
    differ in depth, since the noise of small sums would pass for an effect.

    Parameters
    ----------
    {adata}
    columns
        The columns of ``obs`` to test. The default is all that wrapomics did not write.
    condition
        The column of biological groups. The other columns are then tested within these groups, which finds weaker
        effects, or within ranges of a quantity such as age.
    subject_key
        The column that names each sample's donor or animal, if some have several samples. The default is a column
        that is called "donor", "patient" or the like, if most samples share theirs, and ``""`` is none.
    {kind, layer, mask_var}
    key_added
        The name in ``uns``.
    n_permutations
        The smallest possible p-value is 1 / (1 + this). Above 2,000 samples, a seeded sample of that many is tested.
    {rng, n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``uns["associations"]``. Its table ``columns`` has each one's ``kind``,
    ``variance_share``, ``variance_share_by_chance``, ``pvalue`` and ``qvalue``. Its table ``overlap`` has the share of
    each row's column that each other explains, where 1 is complete confounding, and ``overlap_pvalues`` tests that.
    ``skipped`` says why any column was not tested.

    See Also
    --------
    wrapomics.pl.associations : Draw the result.
    wrapomics.tl.batch_effects : Look closer at one column.

    Examples
    --------
    >>> adata = wo.datasets.simulate(40, 300)
    >>> adata.obs["rin"] = np.random.default_rng(0).uniform(5, 10, 40)
    >>> adata.obs["lane"] = ["a", "b"] * 20
    >>> adata.X[:, :150] += adata.obs[["rin"]].to_numpy()
    >>> wo.tl.associations(adata)
    >>> (adata.uns["associations"]["columns"]["qvalue"] < 0.05).tolist()
    [True, False]
    """
    n_permutations = whole_number("n_permutations", n_permutations, 1)
    seed = as_seed(rng)
    one_name("condition", condition)
    one_name("subject_key", subject_key)
    check_free_key(adata, key_added, "associations", copy)
    asked = sheet_columns(adata) if columns is None else name_list(columns)
    with running(n_jobs, progress):
        donors = Donors.of(adata, layer, kind, subject_key)
        subject = donors.key if donors else subject_key
        design = StudyDesign(conditions=distinct_names("condition", condition), subject=subject).with_subject(adata)
        test = _Test(design, read_matrix(adata, layer, mask_var).labels.masked, n_permutations, seed)
        if donors is None:
            sheet = adata
            table, skipped, kind_taken = test.of_samples(adata, asked, layer, kind)
        else:
            table, skipped, sheet = test.of_cells(donors, asked)
    if table.empty:
        reasons = "; ".join(f"{name!r} has {fault}" for name, fault in list(skipped.items())[:5])
        raise ValueError(f"No column of adata.obs can be tested: {reasons or 'it has none'}.")
    if skipped and columns is not None:
        warn(f"Did not test {listed(skipped)}: a column needs several values, and groups of several samples.")

    tested = [name for name in asked if str(name) in table.index]
    names, traits = pd.Index(list(map(str, tested)), dtype=object), [test.trait(sheet, name) for name in tested]
    table = table.loc[names].set_axis(names).assign(qvalue=lambda own: qvalues(own["pvalue"].to_numpy()))
    is_quantity = np.array([trait.is_quantity for trait in traits], int)
    table.insert(0, "kind", pd.Categorical.from_codes(is_quantity, pd.Index(["groups", "quantity"], dtype=object)))
    between = overlaps(traits, test.trait(sheet, design.subject).codes if design.subject else None)
    overlap, pvalues = (pd.DataFrame(each, names, names) for each in between)
    params = {
        "method": "associations",
        **({"kind": kind_taken} if donors is None else {"kind": "counts", "summed_by": donors.key, **donors.params}),
        "strata_key": condition,
        "subject_key": design.subject or None,
        "n_permutations": n_permutations,
        "rng": seed,
        **source_params(layer, mask_var),
    }
    entry = record(params, columns=table, overlap=overlap, overlap_pvalues=pvalues, skipped=skipped)
    return write(adata, copy, uns={key_added: entry})
