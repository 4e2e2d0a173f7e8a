"""Reruns the experiments of the papers, for `fairmeter reproduce`."""

__all__: list[str] = []
