"""The plain form in which fitted objects are stored."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

State: TypeAlias = Mapping[str, Any]  # numbers, strings, arrays and more such mappings
