"""An experiment in a few words, for titles."""

from airfl.experiment.tables import Experiment


def describe_backend(experiment: Experiment) -> str:
    radio = experiment.radio
    if not radio.has_samples:
        return "the paper's equation (emulated)"
    names = {"loopback": "GNU Radio loopback", "pluto": "Plutos", "usrp": "USRPs"}
    return (
        f"{names[radio.backend]} ({'real' if radio.is_real else 'emulated'}, {radio.clock} clock)"
    )
