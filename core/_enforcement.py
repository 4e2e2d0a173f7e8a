"""The ways in which an allocation can be enforced."""

from typing import Literal

Enforce = Literal["queue", "meter", "lend"]
