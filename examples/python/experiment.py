"""Run a scenario on real switches, and cut a link half-way. Needs root."""

from fairmeter import Flow, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings

network = Network((Link("a", "b", 6), Link("a", "c", 3), Link("c", "b", 3)))
scenario = Scenario(network, (Flow("video", "a", "b", weight=2), Flow("backup", "a", "b")))


def show(when: str, experiment: Experiment) -> None:
    for name, rates in experiment.rates().items():
        print(f"{when}: {name} is allocated {rates.allocated:.2f} Mbit/s and gets {rates.measured:.2f}")


with Experiment(scenario, Settings(duration=7)) as experiment:
    experiment.wait_until(3)
    show("direct", experiment)
    experiment.link_down("a", "b")
    experiment.wait_until(6)
    show("detour", experiment)
    result = experiment.finish()

print("valid" if result.valid else f"not valid: {'; '.join(result.problems)}")
