"""The Ryu app: allocation to rules, rules to switches, counters back."""

__all__: list[str] = []
