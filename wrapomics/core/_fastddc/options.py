"""The options of DDC and FastDDC."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

from ..._runtime.checks import between, one_of, whole_number
from ..._runtime.messages import parameter_name, worded
from ..._types import SearchMethod
from .._scaling.options import StandardizeOptions

_BOUNDED_TRANSFORMS = ("wrap", "huber", "sigmoid")


def how_to_calibrate() -> str:
    """Return the words that tell the user how to turn calibration on."""
    return worded(python="Pass calibrated=True", command_line="Leave out --published")


@dataclass(frozen=True, kw_only=True)
class DDCOptions:
    """The checked options of a fit. Classic DDC, ``method="ddc"``, always compares all pairs of variables."""

    method: Literal["fastddc", "ddc"] = "fastddc"
    scaling: StandardizeOptions = field(default_factory=StandardizeOptions)
    k: int = 100
    min_corr: float = 0.5
    quantile: float = 0.99
    search: SearchMethod = "auto"
    calibrated: bool = False
    fdr: float | None = None

    def __post_init__(self) -> None:
        one_of("search", self.search, get_args(SearchMethod))
        whole_number("k", self.k, 1)
        between("min_corr", self.min_corr, 0, 1, ends=True)
        between("quantile", self.quantile, 0.5, 1)
        if self.fdr is not None:
            between("fdr", self.fdr, 0, 1)
            if not self.calibrated:
                raise ValueError(f"fdr needs p-values, which the published method does not give. {how_to_calibrate()}.")
        if self.scaling.transform.name not in _BOUNDED_TRANSFORMS:
            raise ValueError(
                f"DDC needs a bounded ψ function: {parameter_name('transform')} must be 'wrap', 'huber' or 'sigmoid'; "
                f"got {self.scaling.transform.name!r}."
            )

    @classmethod
    def among(cls, arguments: Mapping[str, Any], method: Literal["fastddc", "ddc"] = "fastddc") -> DDCOptions:
        """Build the options from a public function's ``locals()`` or keywords, as far as it has them."""
        own = {field.name: arguments[field.name] for field in fields(cls) if field.name in arguments}
        return cls(method=method, scaling=StandardizeOptions.among(arguments), **own)

    def params(self) -> dict[str, Any]:
        """Return the options as plain values under their public names, as ``uns`` records them."""
        return {
            "method": self.method,
            **({"search": self.search} if self.method == "fastddc" else {}),
            **self.scaling.params(),
            "k": int(self.k),
            "min_corr": float(self.min_corr),
            "quantile": float(self.quantile),
            "calibrated": bool(self.calibrated),
            "fdr": None if self.fdr is None else float(self.fdr),
        }

    def changed_from_defaults(self) -> list[str]:
        """Return the public names of the options that differ from the method's defaults."""
        default_scaling = StandardizeOptions(scale="biweight" if self.method == "ddc" else "auto")
        defaults = DDCOptions(method=self.method, scaling=default_scaling).params()
        return [name for name, value in self.params().items() if value != defaults.get(name)]
