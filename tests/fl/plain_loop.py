"""FedAvg as anyone would write it in PyTorch, on a case that is drawn from a seed."""

from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from tests.fl.plugins import varied

PLUGINS = Path(varied.__file__).parent
SIZES = (9, 14)
OPTIMIZERS = [
    {},
    {"momentum": 0.9, "weight_decay": 0.05},
    {"optimizer": "torch.optim:Adamax", "learning_rate": 0.01, "weight_decay": 0.1},
    {"optimizer": "adam", "learning_rate": 0.01, "weight_decay": 0.1},
]


def draw_case(seed, folder):
    """Writes the hosts' files, and returns the [learning] table."""
    rng, is_regression = np.random.default_rng(seed), seed % 5 == 4
    paths = [folder / f"{name}.npz" for name in ("a", "b", "test")]
    for path, size in zip(paths, (*SIZES, 12), strict=True):
        y = rng.normal(size=size) if is_regression else np.arange(size) % 3
        np.savez(path, x=rng.normal(size=(size, varied.WIDTH)) + y[:, None], y=y)
    return {
        "scheme": "fedavg",
        "devices": 2,
        "rounds": 3,
        "local_steps": 2,
        "learning_rate": 0.05,
        "code_dir": PLUGINS,
        "model": f"varied:model_{seed}",
        "device_data": paths[:2],
        "test_data": paths[2],
        "loss": "mse" if is_regression else "cross-entropy",
        "weighting": ("examples", "equal")[seed // 4 % 2],
    } | OPTIMIZERS[seed % 4]


def plain_fedavg(seed, case):
    """The final state dict. Every batch is a device's whole data."""
    is_regression = case["loss"] == "mse"
    net = varied.build(seed, 1 if is_regression else 3)
    real = net[-1].weight.dtype
    kinds = {"adam": torch.optim.Adam, "torch.optim:Adamax": torch.optim.Adamax}
    options = {key: case[key] for key in ("momentum", "weight_decay") if key in case}
    shares = np.array(SIZES) / sum(SIZES) if case["weighting"] == "examples" else (0.5, 0.5)

    def tensors():
        return dict(net.named_parameters()) | dict(net.named_buffers())

    def load(state):
        for name, tensor in tensors().items():
            tensor.detach().copy_(state[name])

    state = {name: tensor.detach().clone() for name, tensor in tensors().items()}
    for _ in range(case["rounds"]):
        ends = []
        for path in case["device_data"]:
            with np.load(path) as arrays:
                x, y = torch.tensor(arrays["x"], dtype=real), torch.tensor(arrays["y"])
            load(state)
            kind = kinds.get(case.get("optimizer"), torch.optim.SGD)
            optimizer = kind(net.parameters(), case["learning_rate"], **options)
            for _ in range(case["local_steps"]):
                optimizer.zero_grad()
                if is_regression:
                    functional.mse_loss(net(x)[:, 0], y.to(real)).backward()
                else:
                    functional.cross_entropy(net(x), y).backward()
                optimizer.step()
            ends.append({name: tensor.detach().clone() for name, tensor in tensors().items()})
        for name, a in ends[0].items():
            b = ends[1][name]
            state[name] = a if torch.equal(a, b) else shares[0] * a + shares[1] * b
    load(state)
    return net.state_dict()


def assert_same_weights(found, expected):
    """A model of doubles must agree to far more digits than a float has."""
    is_double = next(reversed(expected.values())).dtype == torch.float64
    assert found.keys() == expected.keys()
    for name, tensor in expected.items():
        tolerance = 2e-5 if not is_double or tensor.dtype == torch.cfloat else 1e-7
        if not (tensor.is_floating_point() or tensor.is_complex()):
            tolerance = 0
        torch.testing.assert_close(
            found[name], tensor, rtol=tolerance, atol=tolerance, msg=lambda m, n=name: f"{n}: {m}"
        )
