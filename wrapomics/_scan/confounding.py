"""Say which comparisons of the condition still stand once batches, or any other column, are allowed for."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from .._columns import as_strata, is_quantity, names_batches, names_donors, quantity_values
from .._design.matrix import ColumnSpace
from .._design.study import control_mask
from .._runtime.messages import listed
from .._store.reading import column
from .covariates import MIN_INFORMATION
from .findings import NAMED, Finding, Level
from .results import Scan

BATCHES = "the batches"  # as a verdict calls them
_MAX_LOST = 0.25  # of the comparisons; one group in up to eight that shares no batch costs so many. Not tuned
_NAMED_SETS = 6  # more would be hard to read


class Comparisons(NamedTuple):
    """The share of its information that each comparison keeps within batches, and words for those that stand."""

    information: np.ndarray
    standing: list[str]

    @property
    def n_fallen(self) -> int:
        """The number of comparisons that keep too little."""
        return int((self.information < MIN_INFORMATION).sum())

    @property
    def is_urgent(self) -> bool:
        """Whether many comparisons cannot be made at all, or most keep too little."""
        n_lost, n = (self.information == 0).sum(), len(self.information)
        return bool(self.n_fallen) and bool(n_lost >= _MAX_LOST * n or 2 * self.n_fallen > n)

    def sentence(self) -> str:
        """Say which comparisons stand."""
        if not self.standing:
            return "No comparison stands."
        more = "; and others" * (len(self.standing) > _NAMED_SETS)
        return f"What still stands: {'; '.join(self.standing[:_NAMED_SETS])}{more}."

    def step(self) -> str:
        """Say what to do about the others."""
        if self.standing:
            return "Make only the comparisons that stand. For the others, run some of each group again, together."
        return "No correction can tell batch from biology here. Run some samples of each group again, in one batch."


def _pair_information(groups: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """Return for each two groups the variance of their difference without batches in the model, over that with them.

    It is 0 unless a chain of shared batches links the two.
    """
    counts = pd.crosstab(groups, batches).to_numpy()
    within = np.eye(len(counts))[groups] - (counts / counts.sum(axis=0)).T[batches]
    inverse = ColumnSpace.of(within).from_coordinates
    covariance = inverse.T @ inverse
    variances = np.add.outer(np.diag(covariance), np.diag(covariance)) - 2 * covariance
    plain = np.add.outer(1 / counts.sum(axis=1), 1 / counts.sum(axis=1))
    chains = connected_components(counts @ counts.T > 0)[1]
    is_linked = np.equal.outer(chains, chains) & (variances > 0)
    return np.divide(plain, variances, out=np.eye(len(counts)), where=is_linked).round(9)


def _standing_pairs(names: pd.Index, stands: np.ndarray) -> list[str]:
    """Put the pairs of groups that stand into words, with one phrase for each set in which all do."""
    sets, phrases = connected_components(stands)[1], []
    for members in (np.flatnonzero(sets == at) for at in range(sets.max() + 1)):
        own, others = stands[np.ix_(members, members)], names.delete(members)
        if len(members) <= 2 or not own.all():
            pairs = members[np.argwhere(np.triu(own, 1))]
            phrases += [f"{listed([names[first]])} against {listed([names[second]])}" for first, second in pairs]
        elif len(members) > NAMED >= len(others) > 0:
            phrases.append(f"any two groups but {listed(others, NAMED)}")
        else:
            phrases.append(f"any two of {listed(names[members], NAMED)}")
    return phrases


def _of_groups(labels: pd.Series, batches: pd.Series) -> Comparisons:
    """Judge each pair of groups. Groups of one are mostly typing errors, and count only if there are no others."""
    has_peers = labels.duplicated(keep=False)
    if labels[has_peers].nunique() > 1:
        labels, batches = labels[has_peers], batches[has_peers]
    groups, names = pd.factorize(labels.astype(str), sort=True)
    if len(names) < 2:
        return Comparisons(np.empty(0), [])
    information = _pair_information(groups, pd.factorize(batches)[0])
    standing = _standing_pairs(pd.Index(names), information >= MIN_INFORMATION)
    return Comparisons(information[np.triu_indices(len(names), 1)], standing)


def _of_trend(quantity: pd.Series, batches: pd.Series) -> Comparisons:
    """Judge a trend by its variance within batches. None is left if no range of it has samples of two."""
    values = pd.Series(quantity_values(quantity), quantity.index)
    if not values.var() > 0:
        return Comparisons(np.empty(0), [])
    is_shared = batches.groupby(as_strata(quantity), observed=True).nunique().max() > 1
    information = is_shared * (values - values.groupby(batches).transform("mean")).var() / values.var()
    return Comparisons(
        np.array([information]), [f"the trend along {quantity.name!r}"] * bool(information >= MIN_INFORMATION)
    )


def comparisons(scan: Scan, batches: pd.Series) -> Comparisons:
    """Judge the comparisons of the condition within these groups of samples. The pools have no part in a test."""
    adata, design = scan.adata, scan.design
    columns = {name: column(adata, "obs", name).reset_index(drop=True) for name in design.conditions}
    codes = pd.Series(pd.factorize(batches)[0])
    is_pool = control_mask(design.qc_samples, adata.n_obs) | control_mask(design.calibrators, adata.n_obs)
    is_used = np.all([~is_pool, codes >= 0, *(own.notna() for own in columns.values())], axis=0)
    quantities = [name for name, own in columns.items() if is_quantity(own)]
    parts = [_of_trend(columns[name][is_used], codes[is_used]) for name in quantities]
    if groups := tuple(name for name in columns if name not in quantities):
        labels = replace(design, conditions=groups).joint_condition(adata).reset_index(drop=True)
        parts.insert(0, _of_groups(labels[is_used], codes[is_used]))
    information = np.concatenate([np.empty(0), *(part.information for part in parts)])
    return Comparisons(information, [words for part in parts for words in part.standing])


def batch_confounding(scan: Scan) -> list[Finding]:
    """Say which comparisons the named batches spoil, if any."""
    if (batch := scan.design.batch) is None:
        return []
    found = comparisons(scan, column(scan.adata, "obs", batch))
    if not found.n_fallen:
        return []
    most = found.information[found.information < MIN_INFORMATION].max()
    text = (
        f"Batch and biology {'can hardly' if most else 'cannot'} be separated: allowing for “{batch}” leaves "
        f"{f'at most {most:.0%}' if most else 'none'} of the information on “{scan.design.condition}”"
    )
    if len(found.information) > 1:
        text += f" in {found.n_fallen:,} of its {len(found.information):,} comparisons. {found.sentence()}"
    else:
        text += "."
    level: Level = "act" if found.is_urgent else "look"
    return [Finding(level, "confounded", "confounding", text, found.step(), column=batch, topic=BATCHES)]


def confounding_findings(scan: Scan) -> list[Finding]:
    """Name the columns that explain most of the condition.

    No data can tell whether such a column is technical or is the biology under another name. So one that was not named
    as the batch is urgent only if the sheet calls it one.
    """
    design, stored, findings = scan.design, scan.associations, batch_confounding(scan)
    exempt = {design.subject, *design.conditions, *(each.column for each in findings)}
    for name in stored.confounded_with(design.condition or "") if stored else ():
        if stored is None or name in exempt or names_donors(name):
            continue
        share = stored.entry["overlap"].loc[design.condition, name]
        found = comparisons(scan, as_strata(column(scan.adata, "obs", name)))
        text = f"“{design.condition}” is largely confounded with {name!r}, which explains {share:.0%} of it."
        text += f" {found.sentence()}" if found.n_fallen and found.standing else ""
        if found.is_urgent and names_batches(name):
            findings.append(Finding("act", "confounded", "confounding", text, found.step(), (), name, BATCHES))
        else:
            step = "Ask whether a column that is confounded with the condition could cause what you find."
            step = "" if name in (design.batch, *(design.covariates or ())) else step  # the design allows for those
            findings.append(Finding("look", "confounded", "confounding", text, step, column=name))
    return findings
