"""The built-in policies, one module or subpackage each. Get one by name with `fairmeter.make_allocator`."""

__all__: list[str] = []
