"""`tl.associations`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._docs import fill_docstring
from .._runtime.checks import as_seed, condition_or, name_list, one_name, whole_number
from .._runtime.messages import listed, warn_once
from .._runtime.parallel import running
from .._slots.controls import subject_column
from .._slots.logs import as_logs
from .._slots.ownership import sheet_columns
from .._slots.reading import check_anndata, column, read_matrix
from .._slots.writing import check_copyable, check_free_key, record, source_params, write
from .._types import DataKind, Seed, VariableMask
from ..core._batches.associations import Restrictions, associate
from ..core._linear.columns import as_strata
from ..core._linear.traits import Trait, overlaps
from ..core._scaling.options import StandardizeOptions
from ..core._scaling.transformed import fit_transform


@fill_docstring
def associations(
    adata: AnnData,
    columns: str | Sequence[str] | None = None,
    *,
    condition: str | None = None,
    strata_key: str | None = None,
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

    Parameters
    ----------
    {adata}
    columns
        The columns of ``obs`` to test. The default is all that wrapomics did not write.
    condition, strata_key
        The column of biological groups, under either name. The other columns are then tested within these groups,
        which finds weaker effects, or within ranges of a quantity such as age.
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
    strata_key = condition_or(condition, "strata_key", strata_key)
    n_permutations = whole_number("n_permutations", n_permutations, 1)
    seed = as_seed(rng)
    one_name("strata_key", strata_key)
    one_name("subject_key", subject_key)
    check_anndata(adata)
    check_free_key(adata, key_added, "associations")
    check_copyable(adata, copy)
    subject_key = subject_column(adata, subject_key, strata_key)
    asked = sheet_columns(adata) if columns is None else name_list(columns)
    traits = {str(name): Trait.of(column(adata, "obs", name)) for name in asked}
    skipped = {name: fault for name, trait in traits.items() if (fault := trait.fault())}
    tested = [name for name in traits if name not in skipped]
    if not tested:
        reasons = "; ".join(f"{name!r} has {fault}" for name, fault in list(skipped.items())[:5])
        raise ValueError(f"No column of adata.obs can be tested: {reasons or 'it has none'}.")
    strata = subjects = None
    if strata_key is not None:
        strata = strata_key, pd.factorize(as_strata(column(adata, "obs", strata_key)))[0]
    if subject_key is not None:
        traits[subject_key] = Trait.of(column(adata, "obs", subject_key).astype(object))
        subjects = subject_key, traits[subject_key].codes
    traits = {name: traits[name] for name in tested}
    with running(n_jobs, progress):
        logs = as_logs(adata, read_matrix(adata, layer, mask_var), layer, kind)
        transformed = fit_transform(logs.matrix, StandardizeOptions(seed=seed))
        table = associate(transformed, traits, Restrictions(strata, subjects), n_permutations, seed)
    notes = transformed.fit.kind_notes()
    if skipped and columns is not None:
        notes.append(f"Did not test {listed(skipped)}: a column needs several values, and groups of several samples.")
    warn_once(notes)

    names = pd.Index(tested, dtype=object)
    is_quantity = np.array([trait.is_quantity for trait in traits.values()], int)
    table.insert(0, "kind", pd.Categorical.from_codes(is_quantity, pd.Index(["groups", "quantity"], dtype=object)))
    between = overlaps(list(traits.values()), None if subjects is None else subjects[1])
    overlap, pvalues = (pd.DataFrame(each, names, names) for each in between)
    params = {
        "method": "associations",
        "kind": logs.kind,
        "strata_key": strata_key,
        "subject_key": subject_key,
        "n_permutations": n_permutations,
        "rng": seed,
        **source_params(layer, mask_var),
    }
    entry = record(params, columns=table.set_axis(names), overlap=overlap, overlap_pvalues=pvalues, skipped=skipped)
    return write(adata, copy, uns={key_added: entry})
