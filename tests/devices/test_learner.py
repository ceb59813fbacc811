import numpy as np
import pytest

from airfl_core.errors import InputError
from airfl_link import messages as say
from devices.learner import Learner
from fl.settings import LearningSettings
from fl.task import Task


@pytest.fixture(scope="module")
def task():
    return Task.load(LearningSettings(), seed=0)


def train(learner, task, number, memory_round):
    weights, buffers = task.initial
    model = {"weights": weights, "buffers": buffers, "run": "ab"}
    return learner.train(say.Train(round=number, memory_round=memory_round, **model))


def nothing_arrives(vector):
    return 0 * vector


def test_memory_changes_only_when_its_round_is_committed(task, tmp_path):
    learner = Learner(task, 0, tmp_path, durable=False)
    first = train(learner, task, 1, 0)
    learner.remember(nothing_arrives)
    second = train(learner, task, 2, 0)
    assert np.array_equal(train(learner, task, 1, 0), first)
    learner.remember(nothing_arrives)
    np.testing.assert_allclose(train(learner, task, 2, 1), first + second, atol=1e-6)


def test_a_restarted_device_has_the_memory_of_either_last_checkpoint(task, tmp_path):
    learner, updates = Learner(task, 0, tmp_path, durable=True), {}
    for number in range(1, 7):
        updates[number] = train(learner, task, number, number - 1)
        learner.remember(nothing_arrives)
    assert len(list(tmp_path.rglob("device-0.*"))) == 3
    for number in (5, 6):
        again = train(Learner(task, 0, tmp_path, durable=False), task, number, number - 1)
        assert np.array_equal(again, updates[number])


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-4], lambda data: data[:-4] + b"torn"]
)
def test_a_lost_memory_is_never_taken_for_another(task, tmp_path, damage):
    learner = Learner(task, 0, tmp_path, durable=False)
    train(learner, task, 3, 0)
    learner.remember(nothing_arrives)
    (path,) = tmp_path.rglob("device-0.*")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=r"round 3 is missing.*--state"):
        train(Learner(task, 0, tmp_path, durable=False), task, 4, 3)
