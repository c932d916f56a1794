"""The options of DDC and FastDDC, and those that cellMCD and MacroPCA share, which start from DDC."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, get_args

from .._counts.finding import check_not_cells
from .._defaults import DEFAULT_QUANTILE
from .._matrix import Matrix
from .._runtime.checks import between, one_of, whole_number
from .._runtime.messages import parameter_name, worded
from .._scaling.standardize import StandardizeOptions
from .._types import DataKind, ScaleMethod, SearchMethod
from ..transforms import Wrap

Calibration: TypeAlias = bool | Literal["auto"]

CLASSIC_SCALE: ScaleMethod = "biweight"  # the default of `ddc`, as published
_BOUNDED_TRANSFORMS = ("wrap", "huber", "sigmoid")


@dataclass(frozen=True)
class DDCOptions:
    """The checked options of a fit. Classic DDC, ``method="ddc"``, always compares all pairs of variables."""

    method: Literal["fastddc", "ddc"] = "fastddc"
    scaling: StandardizeOptions = field(default_factory=StandardizeOptions)
    k: int = 100
    min_corr: float = 0.5
    quantile: float = DEFAULT_QUANTILE
    calibrated: Calibration = "auto"
    kind: DataKind = "auto"
    fdr: float | None = None
    search: SearchMethod = "auto"
    folds_by_content: bool = False  # as with ``calibrated="auto"``, so that the order of the rows changes nothing

    def __post_init__(self) -> None:
        one_of("search", self.search, get_args(SearchMethod))
        if self.calibrated not in {"auto", True, False}:
            raise ValueError(f"calibrated must be 'auto', True or False; got {self.calibrated!r}.")
        one_of("kind", self.kind, get_args(DataKind))
        whole_number("k", self.k, 1)
        between("min_corr", self.min_corr, 0, 1, ends=True)
        between("quantile", self.quantile, 0.5, 1)
        if self.fdr is not None:
            between("fdr", self.fdr, 0, 1)
            if not self.calibrated:
                remedy = worded(python="Pass calibrated=True", command_line="Leave out --published")
                raise ValueError(f"fdr needs p-values, which the published method does not give. {remedy}.")
        if self.scaling.transform.name not in _BOUNDED_TRANSFORMS:
            raise ValueError(
                f"DDC needs a bounded ψ function: {parameter_name('transform')} must be 'wrap', 'huber' or 'sigmoid'; "
                f"got {self.scaling.transform.name!r}."
            )

    def resolved(self) -> DDCOptions:
        """Settle what does not depend on the data.

        The published method takes the values as they are. Both methods start from the MCD at every size: the
        calibration refits the scale, and its constants were chosen with that start.
        """
        scaling = replace(self.scaling, scale="mcd") if self.scaling.scale == "auto" else self.scaling
        kind = "none" if self.kind == "auto" and not self.calibrated else self.kind
        return replace(self, scaling=scaling, kind=kind)

    @property
    def kind_for_cells(self) -> str:
        """The ``kind`` by which cells are looked for. It is "none" if the options ask for the values as they are."""
        scaling = self.scaling
        is_plain = scaling.transform == Wrap() and scaling.zeros == "auto" and scaling.scale == self._default_scale
        return "auto" if is_plain and self.calibrated and self.kind in {"auto", "counts"} else "none"

    @property
    def _default_scale(self) -> ScaleMethod:
        return CLASSIC_SCALE if self.method == "ddc" else "auto"

    def params(self) -> dict[str, Any]:
        """Return the options as plain values under their public names, as ``uns`` records them."""
        return {
            "method": self.method,
            **({"search": self.search} if self.method == "fastddc" else {}),
            **self.scaling.params(),
            "k": int(self.k),
            "min_corr": float(self.min_corr),
            "quantile": float(self.quantile),
            "calibrated": "auto" if self.calibrated == "auto" else bool(self.calibrated),
            "kind": self.kind,
            "fdr": None if self.fdr is None else float(self.fdr),
        }

    def changed_from_defaults(self) -> list[str]:
        """Return the public names of the options that differ from the method's defaults."""
        default_scaling = StandardizeOptions(scale=self._default_scale)
        defaults = DDCOptions(method=self.method, scaling=default_scaling).params()
        return [name for name, value in self.params().items() if value != defaults.get(name)]


@dataclass(frozen=True, kw_only=True)
class CellwiseOptions:
    """The checked options of cellMCD and MacroPCA. Each has its own default for ``support``."""

    support: float
    quantile: float = DEFAULT_QUANTILE
    calibrated: bool = True
    kind: DataKind = "auto"

    def __post_init__(self) -> None:
        between("support", self.support, 0.5, 1, ends=True)
        between("quantile", self.quantile, 0, 1)
        one_of("kind", self.kind, get_args(DataKind))

    def kind_for(self, matrix: Matrix) -> DataKind:
        """Return the ``kind`` that applies, and refuse single cells. As published, values are taken as they are."""
        kind = "none" if self.kind == "auto" and not self.calibrated else self.kind
        check_not_cells(matrix, kind, "wrapomics.fastddc")
        return kind
