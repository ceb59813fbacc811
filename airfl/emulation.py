"""The hidden truth of an experiment's emulated air."""

from airfl.experiment import Experiment
from flowgraphs.channel.scene import Scene, draw_links


def build_scene(experiment: Experiment) -> Scene:
    channel, radio, seed = experiment.channel, experiment.radio, experiment.seed
    links = draw_links(channel, radio, experiment.snr(), seed)
    limits_w = experiment.setup().limits_w
    return Scene(links, limits_w, channel, experiment.waveform, radio.is_free, seed)
