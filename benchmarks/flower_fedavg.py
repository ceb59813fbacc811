"""The same FedAvg in Flower: a server and 20 client processes over gRPC, on loopback.

Prints the median round in seconds. Clients are forked once PyTorch is loaded, as airfl's are.
"""

import multiprocessing
import os
import socket
import sys
import time
from contextlib import suppress
from typing import Any

os.environ |= {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_LOG_LEVEL": "ERROR",
    "OMP_NUM_THREADS": "1",
}

import flwr
import numpy as np
import torch
from plain_torch import BATCH, DEVICES, Trainer


class Client(flwr.client.NumPyClient):
    def __init__(self) -> None:
        self._trainer = Trainer()

    def fit(self, parameters: list[Any], config: Any) -> tuple[list[Any], int, dict[str, Any]]:
        trained = self._trainer.step_from([torch.from_numpy(layer) for layer in parameters])
        return [layer.numpy() for layer in trained], BATCH, {}


def be_client(port: int) -> None:
    for _ in range(1200):
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
            break
        time.sleep(0.05)
    flwr.client.start_client(server_address=f"127.0.0.1:{port}", client=Client().to_client())


def main(rounds: int) -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    for _ in range(DEVICES):
        multiprocessing.get_context("fork").Process(
            target=be_client, args=[port], daemon=True
        ).start()
    ends: list[float] = []
    initial = [layer.numpy() for layer in Trainer().weights()]
    strategy = flwr.server.strategy.FedAvg(
        fraction_evaluate=0,
        min_fit_clients=DEVICES,
        min_available_clients=DEVICES,
        accept_failures=False,
        initial_parameters=flwr.common.ndarrays_to_parameters(initial),
        evaluate_fn=lambda *_: ends.append(time.perf_counter()),
    )
    config = flwr.server.ServerConfig(num_rounds=rounds, round_timeout=120)
    flwr.server.start_server(server_address=f"127.0.0.1:{port}", config=config, strategy=strategy)
    print(np.median(np.diff(ends)[3:]))


if __name__ == "__main__":
    main(int(sys.argv[1]))
