"""Brokers on the loopback address that a test starts itself, and clients for them."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pytest
from paho.mqtt import client as mqtt

_AMQTT = """
import asyncio, sys
from amqtt.broker import Broker

async def main():
    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listener = {"type": "tcp", "bind": f"127.0.0.1:{sys.argv[1]}"}
    await Broker({"listeners": {"default": listener}, "plugins": anonymous}).start()
    await asyncio.Event().wait()

asyncio.run(main())
"""


def program(name):
    """Its path. A missing one skips the test, except where CI has installed it."""
    path = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
    if not path:
        (pytest.fail if os.environ.get("SHELLJAX_REQUIRE_SERVERS") else pytest.skip)(f"No {name}.")
    return path


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Server:
    """Mosquitto keeps its sessions over a restart, and amqtt does not."""

    def __init__(self, kind, folder, settings=("allow_anonymous true",)):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._command = [sys.executable, "-c", _AMQTT, str(self.port)]
        if kind == "mosquitto":
            import pwd

            lines = [
                f"user {pwd.getpwuid(os.getuid()).pw_name}",
                f"listener {self.port} 127.0.0.1",
                "persistence true",
                f"persistence_location {folder}/",
                "max_queued_messages 0",
                *settings,
            ]
            (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
            self._command = [program("mosquitto"), "-c", folder / "mosquitto.conf"]

    def _listens(self):
        assert self._process.poll() is None
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True

    def __enter__(self):
        self._process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        until(self._listens)
        return self

    def __exit__(self, *_):
        self._process.terminate()
        self._process.wait()

    def kill(self):
        """It has no time to save, so it comes back without its sessions and retained messages."""
        self._process.kill()
        self._process.wait()
        self.__enter__()

    def reload(self):
        self._process.send_signal(signal.SIGHUP)

    def restart(self):
        self.__exit__()
        self.__enter__()


@contextmanager
def client(server, topic=None, name=""):
    """A paho client that reconnects. `heard` lists (topic, JSON, retained) from `topic`."""
    one = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, name, clean_session=not name)
    one.heard, ready = [], []
    one.on_connect = lambda *_: one.subscribe(topic, 1) if topic else ready.append(1)
    one.on_subscribe = lambda *_: ready.append(1)
    one.on_message = lambda _, __, m: one.heard.append((m.topic, json.loads(m.payload), m.retain))
    one.reconnect_delay_set(0.1, 0.5)
    one.connect("127.0.0.1", server.port)
    one.loop_start()
    try:
        until(lambda: ready)
        yield one
    finally:
        one.disconnect()
        one.loop_stop()


def send(one, messages):
    """Publish in order, and wait until the broker has them all."""
    for topic, payload in messages:
        text = json.dumps(payload, default=str) if isinstance(payload, dict) else payload
        last = one.publish(topic, text, 1)
    until(lambda: last._published)
