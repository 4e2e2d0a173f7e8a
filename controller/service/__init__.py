"""The standalone controller: a configuration, a store and an HTTP API around the OpenFlow process."""

__all__: list[str] = []
