"""Reruns the experiments of the papers, for `fairmeter reproduce`.

Each paper has a module with a function `reproduce(study)`, and a row in `_study.PAPERS`. That function fills a `Study`
with claims, tables and figures; `_study` then saves them. `_verdicts` decides, over several seeds, whether a claim
agrees with the paper. Nothing here uses switches or traffic.
"""

__all__: list[str] = []
