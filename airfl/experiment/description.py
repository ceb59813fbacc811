"""An experiment in a few words, for titles."""

from airfl.experiment.tables import Experiment


def describe_backend(experiment: Experiment) -> str:
    radio = experiment.radio
    kind = "real" if radio.is_real else "emulated"
    clock = f", {radio.clock} clock" * radio.has_samples
    return f"{radio.driver.title or radio.backend} ({kind}{clock})"
