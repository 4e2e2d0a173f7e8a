"""Makes topologies from a name and a few numbers."""

from fairmeter.topos._generators._by_name import (
    GENERATORS,
    from_words,
    generate,
    generator_called,
    generator_hint,
    is_generator,
    split_call,
)
from fairmeter.topos._generators._shapes import barabasi_albert, degree_gravity, lambda_hosts

__all__ = [
    "GENERATORS",
    "barabasi_albert",
    "degree_gravity",
    "from_words",
    "generate",
    "generator_called",
    "generator_hint",
    "is_generator",
    "lambda_hosts",
    "split_call",
]
