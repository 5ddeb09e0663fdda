"""The papers' experiments, run again on synthetic channels."""

from cobeam_hil.experiments import joint_transmission, multicell
from cobeam_hil.experiments.outcome import Experiment

EXPERIMENTS: dict[str, Experiment] = joint_transmission.EXPERIMENTS | multicell.EXPERIMENTS
