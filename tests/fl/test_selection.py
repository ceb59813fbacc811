from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from airfl_core.errors import RunError
from airfl_core.seeds import generator
from fl.client import Client
from fl.selection import Selector
from fl.uplink import Uplink
from tests.fl.helpers import SMALL, fleet_for, load_task, plugin, train


def took_part(observed):
    return np.flatnonzero(np.isfinite(observed.arrays["sent_share"])).tolist()


def test_random_draws_are_even_follow_the_seed_and_measure_nothing():
    selector = Selector.load("random", Path(), seed=0, devices=10, count=3)
    draws = [selector.choose(number, None, None) for number in range(1, 501)]
    assert np.bincount(np.ravel(draws)) == pytest.approx(150, abs=30)
    assert draws[6] == sorted(generator(0, "participants", 7).choice(10, 3, replace=False))
    assert load_task(**SMALL, participation=1e-9).selector.count == 1


def test_absent_devices_come_last_and_ties_fall_at_random():
    selector = Selector.load("best-channel", Path(), seed=0, devices=4, count=2)
    snr = np.array([np.nan, 1, 2, 1])
    assert {tuple(selector.choose(n, snr.copy, None)) for n in range(20)} == {(1, 2), (2, 3)}


def test_best_channel_takes_the_strongest():
    task = load_task(**SMALL, selection="best-channel", participation=0.5)
    _, seen = train(task, fleet_for(task, snr=[10, 300, 30, 100]))
    assert [took_part(observed) for observed in seen] == [[1, 3]] * 4


def test_a_sounding_gives_what_the_devices_know_and_not_the_channel_of_the_sum():
    policy = mock.Mock(side_effect=lambda channel, threshold: np.ones_like(channel))
    snr = np.array([10.0, 20.0])
    uplink = Uplink(snr=snr, thresholds=np.zeros(2), seed=0, policy=policy, csi_error=0.5)
    uplink.sum(5, [0, 1], np.ones((2, 24)))
    estimates = np.array([call.args[0] for call in policy.call_args_list])
    expected = snr * np.mean(np.abs(estimates) ** 2, axis=1)
    np.testing.assert_allclose(uplink.sound(5, 24), expected, rtol=1e-5)


def test_largest_update_counts_the_memory_and_the_others_keep_theirs():
    task = load_task(**SMALL, selection="largest-update", participation=0.5, scheme="ota-smem")
    fleet, memories = fleet_for(task), np.zeros((4, task.parameters), np.float32)
    differences = [0.1 * Client(task, k).train(1, task.initial) for k in range(4)]
    order = np.argsort(np.linalg.norm(differences, axis=1))
    memories[order[0]], memories[order[1]] = 1, differences[order[1]] / -2
    fleet.restore({"memory": memories})
    with mock.patch.object(Client, "train", autospec=True, side_effect=Client.train) as trained:
        _, (observed,) = train(task, fleet, rounds=[1])
    assert took_part(observed) == sorted(order[[0, 3]])
    assert trained.call_count == 4
    np.testing.assert_array_equal(fleet.snapshot()["memory"][order[1:3]], memories[order[1:3]])


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ("1 / 0", "selection mine:f failed at .*line 4"),
        ("None", "TypeError"),
        *[(r, "must return 2 different") for r in ("[1]", "[1, 1]", "[0, 4]", "[0.0, 1.0]")],
    ],
)
def test_a_faulty_selection_is_blamed(tmp_path, result, message):
    name = plugin(tmp_path, f"def f(candidates): return {result}")
    with pytest.raises(RunError, match=message):
        Selector.load(name, tmp_path, seed=0, devices=4, count=2).choose(1, None, None)


def test_a_selection_with_no_effect_says_so():
    (everyone,) = load_task(**SMALL, selection="largest-update").warnings()
    assert "no effect, because every device takes part" in everyone
    task = load_task(**SMALL, selection="best-channel", participation=0.25, scheme="fedavg")
    assert "uses no channel" in task.warnings()[0]
    assert len({took_part(observed)[0] for observed in train(task, fleet_for(task))[1]}) > 1
