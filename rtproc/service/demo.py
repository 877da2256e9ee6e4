"""The demo's radar: the simulator behind an IWRF socket, read by the driver as a real one is."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from rtproc_drivers.iwrf import IwrfWriter

from rtproc.model.pulses import Damage, PulseBlock
from rtproc.model.settings import Settings
from rtproc.pipeline.sources import read_inputs
from rtproc.simulation.stream import simulate_blocks


def simulated_receiver(
    settings: Settings, seconds: float, stopping: Callable[[], bool]
) -> Iterator[PulseBlock | Damage]:
    """What the IWRF driver reads from a simulated radar on loopback."""
    blocks = simulate_blocks(settings, seconds, start_ns=time.time_ns())
    sent = received = 0
    over = threading.Event()

    def transmit(server: socket.socket) -> socket.socket:
        nonlocal sent
        connection, _ = server.accept()
        try:
            with connection.makefile("wb") as stream:
                writer = IwrfWriter(stream)
                for block in blocks:
                    if over.is_set():
                        break
                    writer.write(block)
                    stream.flush()
                    sent += len(block.headers)
        except OSError:
            if not over.is_set():
                raise
        return connection  # left open, or the driver would report a broken link

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        server.settimeout(30)
        radar = pool.submit(transmit, server)

        def finished() -> bool:
            if stopping() or (radar.done() and received >= sent):
                over.set()
            return over.is_set()

        try:
            url = f"iwrf://127.0.0.1:{server.getsockname()[1]}"
            items = read_inputs([url], settings, stopping=finished)
            for item in items:
                received += len(item.headers) if isinstance(item, PulseBlock) else 0
                if not over.is_set():
                    yield item
        finally:
            over.set()
            items = iter(())  # closes the driver's socket, which frees a blocked transmitter
        radar.result().close()
