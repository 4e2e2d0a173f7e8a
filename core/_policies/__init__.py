"""The interface of policies, and finding one by its name or its file."""

from fairmeter._policies._allocator import Allocator, IterativeAllocator, Observation
from fairmeter._policies._policy_file import Options, is_policy_file, seen_from
from fairmeter._policies._registry import (
    allocator_class,
    make_allocator,
    named_allocator,
    policies,
    policy_entry_points,
    suggest,
)
