"""The connection to an MQTT broker, on a thread of its own.

A broker sends only a few messages ahead of their acknowledgements, 20 for Mosquitto, and drops what
overflows its queue. So this thread journals and acknowledges whatever has come, however long the
scoring takes. It alone calls the client, and no acknowledgement can stray into a later connection.
"""

import random
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from shelljax.errors import InputError
from shelljax.live import journal
from shelljax.live.address import PASSWORD, Address
from shelljax.live.outbox import Letter, Outbox

_KEEP_ALIVE, _POLL = 30, 0.05
# Seconds between tries to connect, which double from the first to the second.
_BACK_OFF = 0.25, 30.0
# One sync of the disk serves at most this many messages, or bytes.
_BURST, _BURST_BYTES = 2000, 2**22
# Past this much journal, messages are left with the broker.
_MOST_JOURNAL = 2**30
_MOST_SENT = 100


class Broker:
    """`clock` counts the seconds in which messages could have come. `failure` ends the watch."""

    def __init__(
        self,
        address: Address,
        session: str | None,
        topics: Sequence[str],
        log: journal.Journal,
        outbox: Outbox | None,
        largest: int,
        note: Callable[[str], None],
    ) -> None:
        """With a `session`, which is the client's id, the broker keeps messages meanwhile."""
        self._address, self._topics, self._journal, self._outbox = address, topics, log, outbox
        self._largest, self._note = largest, note
        self.clock, self.connected = 0.0, False
        self.failure: BaseException | None = None
        self.settled, self._stop = threading.Event(), threading.Event()
        self._burst: list[journal.Message] = []
        self._owed: list[int] = []
        self._bytes, self._subscribed, self._ever = 0, False, False
        self._trouble = ""
        self._client = client = mqtt.Client(
            CallbackAPIVersion.VERSION2,
            session or "",
            clean_session=session is None,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = self._on_message
        client.max_inflight_messages_set(0)
        if address.user:
            client.username_pw_set(address.user, address.password)  # type: ignore[arg-type]
        if address.tls:
            client.tls_set_context(address.tls)
        if outbox is not None:
            client.on_publish = lambda _, __, packet, *___: outbox.acknowledged(packet)
            will = outbox.presence(False)
            client.will_set(will.topic, will.payload, 1, True)
        self._thread = threading.Thread(target=self._run, name="shelljax-mqtt", daemon=True)

    def start(self, grace: float) -> None:
        """Connect. After a break the clock stands for `grace` seconds, while senders return."""
        self._grace = grace
        self._thread.start()

    def stop(self) -> None:
        """Publish what is left, if that is quick, and disconnect."""
        self._stop.set()
        self._thread.join(10)

    def _on_connect(self, client: mqtt.Client, _: Any, flags: Any, reason: Any, __: Any) -> None:
        if reason.is_failure:
            refusal = f"{self._address} refused the connection: {str(reason).lower()}."
            if not self._ever and "unavailable" not in refusal:
                raise InputError(f"{refusal} Check the user in --mqtt, and {PASSWORD}.")
            raise ConnectionError(str(reason).lower())
        pause = self._grace * (self._ever or flags.session_present)
        self._counts_from, self.connected, self._ever = time.monotonic() + pause, True, True
        if self._trouble:
            self._note(f"Connected to {self._address}.")
        self._trouble = ""
        if self._subscribed and not flags.session_present:
            self._note("The broker has forgotten this subscription, and with it any messages.")
        # Subscribing again would bring the retained messages again.
        if self._topics and not (self._subscribed and flags.session_present):
            self._subscribed = False
            client.subscribe([(topic, 1) for topic in self._topics])
        else:
            self.settled.set()
        if self._outbox is not None:
            self._publish(self._outbox.presence(True))

    def _on_subscribe(self, _: mqtt.Client, __: Any, ___: int, granted: Any, ____: Any) -> None:
        for topic, code in zip(self._topics, granted, strict=False):
            if code.is_failure:
                raise InputError(f"{self._address} refused the subscription to {topic!r}.")
            if code.value == 0:
                self._note(f"The broker gives {topic!r} at QoS 0 only, so messages can be lost.")
        self._subscribed = True
        self.settled.set()

    def _on_message(self, _: mqtt.Client, __: Any, message: mqtt.MQTTMessage) -> None:
        flags, payload = (
            journal.AGAIN * message.dup + journal.RETAINED * message.retain,
            message.payload,
        )
        if len(payload) > self._largest:
            flags, payload = flags | journal.OVERSIZED, b""
        try:
            topic = message.topic.encode()
        except UnicodeDecodeError:
            topic = b""
        self._burst.append(journal.Message(message.mid, flags, topic, bytes(payload)))
        self._bytes += len(topic) + len(payload)
        if message.qos:
            self._owed.append(message.mid)

    def _publish(self, letter: Letter) -> int:
        return self._client.publish(letter.topic, letter.payload, 1, letter.retain).mid

    def _complain(self, trouble: str) -> None:
        if trouble != self._trouble:
            self._note(f"{trouble} Trying again.")
        self._trouble = trouble

    def _run(self) -> None:
        pause = _BACK_OFF[0]
        try:
            while not self._stop.is_set():
                began = time.monotonic()
                try:
                    self._client.connect(self._address.host, self._address.port, _KEEP_ALIVE)
                    self._serve()
                except OSError as error:
                    if isinstance(error, ssl.SSLCertVerificationError) and not self._ever:
                        raise InputError(
                            f"The certificate of {self._address} is not trusted: "
                            f"{error.verify_message}. Give its authority in --ca-file."
                        ) from None
                    self._complain(f"No connection to {self._address}: {error.strerror or error}.")
                self.connected = False
                self._owed.clear()
                self.settled.set()
                # A connection that is dropped at once, as by a twin of this client, is no success.
                pause = (
                    _BACK_OFF[0] if time.monotonic() - began > 5 else min(2 * pause, _BACK_OFF[1])
                )
                self._stop.wait(pause * random.uniform(0.5, 1))
        except BaseException as error:
            self.failure = error
        finally:
            self.connected = False
            self.settled.set()

    def _serve(self) -> None:
        """Until the connection breaks, or the watch stops."""
        client, before = self._client, time.monotonic()
        while not self._stop.is_set():
            if self._burst or self._journal.size > _MOST_JOURNAL:
                # Nothing more is read until there is room.
                self._stop.wait(1)
                code = client.loop_misc()
            else:
                code = client.loop(_POLL)
            count = 0
            while (
                not code
                and count < (count := len(self._burst)) < _BURST
                and self._bytes < _BURST_BYTES
            ):
                code = client.loop_read()
            self._commit(acknowledge=not code)
            if code:
                raise ConnectionError("it was lost" if self.connected else "it was closed at once")
            now = time.monotonic()
            if self.connected and now > self._counts_from and now - before < 1:
                self.clock += now - before
            before = now
            if self.connected and self._outbox:
                self._outbox.hand_over(self._publish, _MOST_SENT)
        self._leave()

    def _commit(self, *, acknowledge: bool) -> None:
        if not self._burst:
            return None
        try:
            self._journal.append(journal.Burst(time.time_ns() // 1000, self.clock, self._burst))
        except OSError as error:
            return self._complain(f"The journal cannot be written: {error.strerror or error}.")
        for packet in self._owed if acknowledge else ():
            self._client.ack(packet, 1)
        self._burst, self._owed, self._bytes = [], [], 0
        return None

    def _leave(self) -> None:
        client, outbox, deadline = self._client, self._outbox, time.monotonic() + 5
        if self.connected and outbox is not None:
            while outbox and time.monotonic() < deadline:
                outbox.hand_over(self._publish, _MOST_SENT)
                if client.loop(_POLL):
                    return
                self._commit(acknowledge=True)
            last = outbox.presence(False)
            sent = client.publish(last.topic, last.payload, 1, True)
            while not sent.rc and not sent.is_published() and time.monotonic() < deadline:
                if client.loop(_POLL):
                    return
                self._commit(acknowledge=True)
        client.disconnect()
