"""The papers' experiments, run again on synthetic channels."""

from cobeam_hil.experiments import (
    activation,
    joint_transmission,
    multicast,
    multicell,
    routing,
    underlay,
)
from cobeam_hil.experiments.outcome import Experiment

EXPERIMENTS: dict[str, Experiment] = {
    name: experiment
    for paper in (joint_transmission, multicell, activation, routing, underlay, multicast)
    for name, experiment in paper.EXPERIMENTS.items()
}
