"""The connection to an MQTT broker, on a thread of its own.

A broker sends only a few messages ahead of their acknowledgements, 20 for Mosquitto, and drops what
overflows its queue. So this thread journals and acknowledges whatever has come, however long the
scoring takes. It alone calls the client, and no acknowledgement can stray into a later connection.
"""

import random
import re
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable
from itertools import accumulate
from typing import Any

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from shelljax.errors import InputError
from shelljax.live import journal
from shelljax.live.address import PASSWORD, Address, distrusted
from shelljax.live.filters import Filters
from shelljax.live.outbox import Letter, Outbox

_KEEP_ALIVE, _POLL = 30, 0.05
# A broker that has not answered MQTT 5 in this many seconds, many round trips, is tried in 3.1.1.
_ANSWER = 4.0
# Seconds between tries to connect, which double from the first to the second.
_BACK_OFF = 0.25, 30.0
# Seconds between tries to write to a full journal, and to publish what was refused.
_RETRY_JOURNAL, _RETRY_PUBLISH = 0.5, 10.0
# One sync of the disk serves at most this many messages, or bytes.
_BURST, _BURST_BYTES = 2000, 2**18
# Messages that the journal has no room for wait in memory, up to this many bytes.
_MOST_HELD = 2**26
_MOST_SENT, _FOR_EVER = 100, 2**32 - 1
# What TLS says when the broker wants a certificate, and has had none or one that it does not trust.
_NO_CERTIFICATE = re.compile(r"(?i)alert.(certificate|bad.cert|unknown.ca|handshake.fail)")


class Broker:
    """`clock` counts the seconds in which messages could have come. `failure` ends the watch.

    `commands` takes topics and payloads to be published once, if there is a connection.
    """

    def __init__(
        self,
        address: Address,
        name: str,
        lasting: bool,
        filters: Filters,
        log: journal.Journal,
        outbox: Outbox | None,
        largest: int,
        note: Callable[[str], None],
    ) -> None:
        """`name` is the client's id. The broker keeps a `lasting` session's messages."""
        self._address, self._name, self._lasting = address, name, lasting
        self.filters, self._journal, self._outbox = filters, log, outbox
        self._largest, self._note = largest, note
        self.clock, self.connected = 0.0, False
        self.commands: deque[tuple[str, bytes]] = deque(maxlen=10_000)
        self.failure: BaseException | None = None
        self.settled, self._stop = threading.Event(), threading.Event()
        # Each message that is not in the journal yet, or None if unwanted; the id to acknowledge.
        self._held: list[tuple[journal.Message | None, int | None]] = []
        self._bytes, self._subscribed, self._ever = 0, False, False
        self._asked: dict[int, str] = {}
        self._refusals: set[str] = set()
        self._trouble, self._window, self._full_until = "", _MOST_SENT, 0.0
        # Only MQTT 5 tells of a refused publication, or which filter a message came for. Where
        # neither matters 3.1.1 is taken, whose messages paho reads faster.
        self._use(five=outbox is not None or len(filters.wanted) > 1)
        self._thread = threading.Thread(target=self._run, name="shelljax-mqtt", daemon=True)

    def _use(self, *, five: bool) -> None:
        """Make a client for this version of the protocol."""
        self._five, address, outbox = five, self._address, self._outbox
        self._client = client = mqtt.Client(
            CallbackAPIVersion.VERSION2,
            self._name,
            clean_session=None if five else not self._lasting,
            protocol=mqtt.MQTTv5 if five else mqtt.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_log = self._on_message, self._on_log
        client.on_unsubscribe = lambda *_: self.filters.stale.clear()
        client.max_inflight_messages_set(0)
        if address.user:
            client.username_pw_set(address.user, address.password)  # type: ignore[arg-type]
        if address.tls:
            client.tls_set_context(address.tls)
        if outbox is not None:
            client.on_publish = self._on_publish
            will = outbox.presence(False)
            client.will_set(will.topic, will.payload, 1, True)

    def _connect(self) -> None:
        more: dict[str, Any] = {}
        if self._five:
            wishes = Properties(PacketTypes.CONNECT)
            wishes.SessionExpiryInterval, wishes.ReceiveMaximum = _FOR_EVER * self._lasting, _BURST
            more = {"clean_start": not self._lasting, "properties": wishes}
        self._client.connect(self._address.host, self._address.port, _KEEP_ALIVE, **more)

    def start(self, grace: float) -> None:
        """Connect. After a break the clock stands for `grace` seconds, while senders return."""
        self._grace = grace
        self._thread.start()

    def stop(self) -> None:
        """Publish what is left, if that is quick, and disconnect."""
        self._stop.set()
        self._thread.join(10)

    def _on_log(self, _: mqtt.Client, __: Any, ___: int, text: str) -> None:
        """Under TLS 1.3 a refusal comes after the handshake, where paho only logs it."""
        if _NO_CERTIFICATE.search(text):
            self._refuse_certificate()

    def _refuse_certificate(self) -> None:
        self.failure = InputError(
            f"{self._address} wants a client certificate that it trusts, or other ciphers. "
            "Give the certificate and its key in --cert-file."
        )
        self._stop.set()

    def _on_connect(self, client: mqtt.Client, _: Any, flags: Any, reason: Any, terms: Any) -> None:
        if reason.is_failure:
            cause = str(reason).lower()
            passing = any(word in cause for word in ("unavailable", "busy", "protocol", "exceeded"))
            if self._ever or passing:
                raise ConnectionError(cause)
            remedy = f"Check the user in --mqtt, {PASSWORD}, and --client-id."
            remedy = "Give another --client-id." if "identifier" in cause else remedy
            raise InputError(f"{self._address} refused the connection: {cause}. {remedy}")
        if self._outbox is not None and not (self._five or self._ever):
            self._note(f"{self._address} lacks MQTT 5, so it cannot tell if it refuses an event.")
        pause = self._grace * (self._ever or flags.session_present)
        self._counts_from, self.connected, self._ever = time.monotonic() + pause, True, True
        client.on_log = None
        # The broker takes only so many at a time, of which one may be the farewell.
        most = 1 if self._refusals else _MOST_SENT
        self._window = max(min(getattr(terms, "ReceiveMaximum", 2**16) - 1, most), 1)
        if self._trouble:
            self._note(f"Connected to {self._address}.")
        self._trouble = ""
        if self._subscribed and not flags.session_present:
            self._note("The broker has forgotten this subscription, and with it any messages.")
        # Subscribing again would bring the retained messages again.
        if self.filters.wanted and not (self._subscribed and flags.session_present):
            self._subscribe(self._five and getattr(terms, "SubscriptionIdentifierAvailable", True))
        else:
            self.settled.set()
        if self.filters.stale:
            client.unsubscribe(self.filters.stale)
        if self._outbox is not None:
            self._outbox.connected()

    def _subscribe(self, numbered: bool) -> None:
        self._subscribed, self._asked = False, {}
        for topic, number in self.filters.numbers.items():
            label = None
            if numbered:
                label = Properties(PacketTypes.SUBSCRIBE)
                label.SubscriptionIdentifier = number
            self._asked[self._client.subscribe(topic, 1, properties=label)[1] or 0] = topic

    def _on_subscribe(self, _: mqtt.Client, __: Any, packet: int, granted: Any, ___: Any) -> None:
        topic = self._asked.pop(packet, "")
        if granted[0].is_failure:
            raise InputError(f"{self._address} refused the subscription to {topic!r}.")
        if granted[0].value == 0:
            self._note(f"The broker gives {topic!r} at QoS 0 only, so messages can be lost.")
        if not self._asked:
            self._subscribed = True
            self.settled.set()

    def _on_message(self, _: mqtt.Client, __: Any, message: mqtt.MQTTMessage) -> None:
        flags = journal.AGAIN * message.dup + journal.RETAINED * message.retain
        payload, kept = message.payload, None
        if len(payload) > self._largest:
            flags, payload = flags | journal.OVERSIZED, b""
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        if self.filters.takes(topic, getattr(message.properties, "SubscriptionIdentifier", ())):
            kept = journal.Message(message.mid, flags, topic.encode(), bytes(payload))
        if self._bytes > _MOST_HELD and not message.qos:
            self._complain("The journal is full, so messages at QoS 0 are being lost.")
        elif kept or message.qos:
            self._held.append((kept, message.mid if message.qos else None))
            self._bytes += _size(kept)

    def _on_publish(self, _: mqtt.Client, __: Any, packet: int, reason: Any, ___: Any) -> None:
        assert self._outbox is not None
        if not reason.is_failure:
            self._outbox.acknowledged(packet)
            return
        # Some brokers hang up on each refusal, and paho would send the rest again at once.
        self._window = 1
        if (topic := self._outbox.refused(packet)) and topic not in self._refusals:
            self._refusals.add(topic)
            self._note(
                f"{self._address} refused a message on {topic!r}: {str(reason).lower()}. "
                "It is kept and tried again. Check the broker's access rules."
            )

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
                if not self._try() and self._five:
                    # A broker that lacks MQTT 5 says so, hangs up, or stays silent.
                    self._use(five=False)
                    if not self._try():
                        self._use(five=True)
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

    def _try(self) -> bool:
        """Connect and serve. False if the broker answered, but has never yet taken this client."""
        reached = False
        try:
            self._connect()
            reached = True
            self._serve()
        except OSError as error:
            if isinstance(error, ssl.SSLCertVerificationError) and not self._ever:
                raise distrusted(self._address, error.verify_message) from None
            if not self._ever and _NO_CERTIFICATE.search(str(error)):
                self._refuse_certificate()
            elif not (reached and self._five and not self._ever) and not self._stop.is_set():
                self._complain(f"No connection to {self._address}: {error.strerror or error}.")
        self.connected = False
        self._held = [(message, None) for message, _ in self._held]
        return self._ever or not reached or self._stop.is_set()

    def _serve(self) -> None:
        """Until the connection breaks, or the watch stops. A full journal stops only the intake."""
        client = self._client
        began = before = retried = time.monotonic()
        while not self._stop.is_set():
            code, count = client.loop(_POLL), 0
            while (
                not code
                and count < (count := len(self._held)) < _BURST
                and self._bytes < _BURST_BYTES
            ):
                code = client.loop_read()
            self._commit(acknowledge=not code)
            if code:
                raise ConnectionError("it was lost" if self.connected else "it was closed at once")
            now = time.monotonic()
            if self._five and not self._ever and now - began > _ANSWER:
                client.disconnect()
                raise ConnectionError("it does not answer")
            # While messages are held back, a row's other tags could not have come.
            if self.connected and now > self._counts_from and now - before < 1 and not self._held:
                self.clock += now - before
            before = now
            while self.connected and self.commands:
                client.publish(*self.commands.popleft())
            if self.connected and self._outbox:
                if now - retried > _RETRY_PUBLISH:
                    retried = now
                    self._outbox.retry()
                self._outbox.hand_over(self._publish, self._window)
        self._leave()

    def _commit(self, *, acknowledge: bool) -> None:
        """Write the messages that are held to the journal, as far as it has room."""
        while self._held and time.monotonic() >= self._full_until:
            totals = accumulate(_size(message) for message, _ in self._held[: _BURST - 1])
            part = self._held[: 1 + sum(total < _BURST_BYTES for total in totals)]
            try:
                if messages := [message for message, _ in part if message]:
                    self._journal.append(
                        journal.Burst(time.time_ns() // 1000, self.clock, messages)
                    )
            except OSError as error:
                self._full_until = time.monotonic() + _RETRY_JOURNAL
                self._complain(f"The journal cannot be written: {error.strerror or error}.")
                return
            for message, packet in part:
                self._bytes -= _size(message)
                if acknowledge and packet is not None:
                    self._client.ack(packet, 1)
            del self._held[: len(part)]

    def _leave(self) -> None:
        client, outbox, deadline = self._client, self._outbox, time.monotonic() + 5
        if self.connected and outbox is not None:
            while outbox.busy and time.monotonic() < deadline:
                outbox.hand_over(self._publish, self._window)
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


def _size(message: journal.Message | None) -> int:
    return len(message.topic) + len(message.payload) if message else 0
