"""``wrapomics modules``."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, cast

from anndata import AnnData
from typer import Option

from .. import pl, tl
from .._runtime.messages import counted, held_warnings, listed
from .._slots.batch import SIGNIFICANCE_LEVEL
from .._slots.gene_names import gene_names
from .._slots.modules import StoredModules
from .._slots.preparing import prepared
from .._slots.reading import column
from .._types import SearchMethod
from ..io._atomic import staged
from ..io._frames import column_name
from ..io._modules import MODULE_FILES, write_module_files
from ..io._tables import write_table
from ..io._write import check_storable, write_store
from . import _options as options
from ._command import TableCommand, check_output_folder, checked_kind
from ._console import Console, printable

_TRAIT_FILES = ("module_traits.tsv", "module_traits.png")
_LISTED_MODULES = 20
_LISTED_HUBS = 3


def _summaries(stored: StoredModules, traits: Any) -> list[dict[str, Any]]:
    """Describe each module by its size, its hubs, and its strongest trait if that is significant."""
    names = gene_names(stored.adata)
    membership = stored.membership().abs().set_axis(stored.adata.var_names if names is None else names)
    summaries = []
    for module, genes in membership.groupby(stored.labels().array, observed=True):
        summary = {"module": module, "size": len(genes), "hubs": list(genes.nlargest(_LISTED_HUBS).index)}
        if traits is not None:
            found = traits[(traits["module"] == module) & (traits["q"] < SIGNIFICANCE_LEVEL)]
            summary |= next(iter(found[["trait", "r", "q"]].to_dict("records")), {})
        summaries.append(summary)
    return summaries


def _line(summary: dict[str, Any]) -> str:
    trait = f"; follows {summary['trait']!r}, r = {summary['r']:.2f}" if "trait" in summary else ""
    return printable(f"{summary['module']}: {summary['size']:,} genes, around {listed(summary['hubs'])}{trait}")


@dataclass(frozen=True, kw_only=True)
class ModulesCommand(TableCommand):
    """Find modules of co-expressed genes, and relate them to the traits of a sample sheet.

    It writes nodes.tsv and edges.tsv for Cytoscape, modules.gmt, eigengenes.tsv and result.h5ad; and if there are
    traits, module_traits.tsv and module_traits.png.

    \b
    Examples:
      wrapomics modules counts.tsv --samples traits.xlsx -o modules
      wrapomics modules proteinGroups.txt --signed --min-size 10
    """

    output: options.OutputFolder = Path("wrapomics-modules")
    samples: options.Samples = None
    sample_column: options.SampleColumn = None
    trait: Annotated[
        list[str] | None, Option(help="A column of the sheet; by default all. Repeat it for more.", metavar="NAME")
    ] = None
    prepare: options.Prepare = "auto"
    signed: Annotated[bool, Option("--signed", help="Put together only genes that correlate positively.")] = False
    min_size: Annotated[int, Option(help="The least number of genes in a module.", metavar="N")] = 30
    resolution: Annotated[float, Option(help="Higher values give more modules.", metavar="X")] = 1.0
    merge_corr: Annotated[float, Option(help="Merge modules that correlate this much.", metavar="R")] = 0.85
    min_membership: Annotated[float, Option(help="The least correlation of a gene with its module.", metavar="R")] = 0.3
    min_corr: Annotated[float, Option(help="Leave weaker edges out of edges.tsv.", metavar="R", min=0, max=1)] = 0.0
    search: options.Search = "exact"

    def _write_traits(self, adata: AnnData, folder: Path, console: Console) -> Any:
        """Write the table and the picture of the traits, and return the table. Without usable traits, return None."""
        import matplotlib

        matplotlib.use("Agg")
        names = [column_name(name) for name in self.trait] if self.trait else None
        try:
            traits = StoredModules.of(adata, "modules").traits(names)
        except ValueError as error:
            console.say(f"Related no traits. {error}")
            return None
        write_table(traits, folder / _TRAIT_FILES[0], None)
        with held_warnings(), warnings.catch_warnings():  # ours were given for the table, which has all names in full
            warnings.filterwarnings("ignore", "Glyph")
            ax: Any = pl.module_traits(adata, names, show=False)
            ax.figure.savefig(folder / _TRAIT_FILES[1], dpi=150)
        return traits

    def run(self, console: Console) -> None:
        """Read, prepare, find the modules, write the files, and list the modules."""
        kind = checked_kind(self.prepare)
        names = [*MODULE_FILES, "result.h5ad", *_TRAIT_FILES]
        check_output_folder(self.output, names, [self.table, self.samples], self.force)
        with staged(self.output, names, overwrite=self.force) as stage:
            adata = self.read(console, samples=self.samples, sample_column=self.sample_column)
            check_storable(adata, stage)
            for name in self.trait or ():  # refuse a wrong one before the work
                column(adata, "obs", column_name(name))
            adata, steps = prepared(adata, kind, self.layer)
            console.say(" ".join(steps))
            adata.var = adata.var.rename(columns={"modules": "modules_as_read"})
            tl.modules(
                adata,
                signed=self.signed,
                min_size=self.min_size,
                resolution=self.resolution,
                merge_corr=self.merge_corr,
                min_membership=self.min_membership,
                search=cast(SearchMethod, self.search),
                rng=self.seed,
            )
            stored = StoredModules.of(adata, "modules")
            write_module_files(stored, stage, self.min_corr)
            write_store(adata, stage / "result.h5ad")
            traits = self._write_traits(adata, stage, console)
            if traits is None:
                del names[-len(_TRAIT_FILES) :]
        for name in _TRAIT_FILES if traits is None and self.force else ():  # they would describe other modules
            (self.output / name).unlink(missing_ok=True)
        summaries = _summaries(stored, traits)
        if self.json:
            sizes = {"n_samples": adata.n_obs, "n_variables": adata.n_vars}
            console.print_json(sizes | {"modules": summaries, "outputs": [str(self.output / name) for name in names]})
            return
        print(f"Found {counted(len(summaries), 'module')}, with {stored.labels().count():,} of {adata.n_vars:,} genes.")
        print(*map(_line, summaries[:_LISTED_MODULES]), f"The files are in {self.output}.", sep="\n")
