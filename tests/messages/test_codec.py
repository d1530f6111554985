"""Messages survive the trip through frames, and damaged frames are refused."""

import random

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from fedlsq.messages import codec
from fedlsq.messages.codec import BadMessageError, VersionError, decode, encode
from fedlsq.messages.events import RoundEvent, SiteEvent, Status
from fedlsq.messages.models import (
    Batch,
    Failure,
    Hello,
    Ping,
    Pong,
    Refuse,
    Reply,
    StopMessage,
    Ticket,
    Watch,
)
from fedlsq.messages.shares import add_share, check_share, pack_share, to_query, to_task
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Request, Slot, Survey, zeros

TICKET = Ticket(epoch="e", number=3)
STATUS = Status(expected=1, joined=1, exchanges=0, seconds=0.0, bytes_sent=0, bytes_received=0, sites=[])
SAMPLES = [
    Hello(name="Zürich", instance="i", sites={"Zürich": "f"}),
    Ping(serial=1, round_timeout=2.0),
    Pong(serial=1, working_on=TICKET, lost={"a": "gone"}),
    to_task(Survey({"formula": "y ~ a"}), TICKET, ["a"]),
    Reply(ticket=TICKET, reports={"a": {"rows": 3}}),
    Failure(ticket=TICKET, reason="no"),
    Refuse(reason="no"),
    StopMessage(failed=False, reason="done"),
    Watch(stream="s", after=4),
    Batch(stream="s", serials=[1], events=[SiteEvent(site="a", state="lost")], status=STATUS),
]
WITH_ARRAYS = [
    to_task(Request("gradient", {"g": Slot((3,))}, {"x": np.ones(3), "k": np.eye(3)}, {"n": 1}), TICKET, []),
    Reply(ticket=TICKET, arrays={"g": np.arange(3.0), "z": np.array([1j]), "s": np.array(2.0)}),
]

shapes = npst.array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=6)
finite = {"allow_nan": False, "allow_infinity": False}
arrays = st.sampled_from(["<f8", ">f8", "<c16", "<u8", "<u4"]).flatmap(
    lambda dtype: npst.arrays(np.dtype(dtype), shapes, elements=finite)
)


def on_the_wire(message):
    return [bytes(frame) for frame in encode(message)]


def reply_frames(specs, *buffers, **changes):
    header = msgpack.unpackb(encode(Reply(ticket=TICKET))[0]) | {"arrays": specs} | changes
    return [msgpack.packb(header), *buffers]


@pytest.mark.parametrize("message", SAMPLES, ids=lambda message: message.type)
def test_every_message_comes_back_equal(message):
    assert decode(on_the_wire(message)) == message


@given(
    st.dictionaries(st.text(max_size=5), arrays, max_size=4), st.sampled_from(["plain", "fortran", "strided"])
)
def test_arrays_come_back_to_the_bit_in_any_layout(sent, layout):
    if layout == "fortran":
        sent = {name: array.T for name, array in sent.items()}
    if layout == "strided":
        sent = {name: array[::-2] if array.ndim else array for name, array in sent.items()}
    received = decode(on_the_wire(Reply(ticket=TICKET, arrays=sent))).arrays
    assert received.keys() == sent.keys()
    for name, array in sent.items():
        assert received[name].shape == array.shape
        assert received[name].tobytes() == array.astype(array.dtype.newbyteorder("=")).tobytes()


def test_an_unaligned_buffer_is_realigned():
    buffer = memoryview(b"\0" + np.arange(4.0).tobytes())[1:]
    array = decode(reply_frames([["v", "float64", [4]]], buffer)).arrays["v"]
    assert array.flags.aligned
    assert array.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        ([], "frames"),
        ([b""] * 40, "frames"),
        ([b"\xc1"], "not msgpack"),
        ([b"\x91" * 5000], "not msgpack"),
        ([b"\xdd\xff\xff\xff\xff"], "not msgpack"),
        ([msgpack.packb([1])], "not a map"),
        ([msgpack.packb({"type": "ping"})], "no protocol version"),
        ([bytes(codec.MAX_HEADER_BYTES + 1)], "size limit"),
        (reply_frames([], type="shutdown"), "no valid message"),
        (reply_frames([], sites="1"), "no valid message"),
        (reply_frames([], bytes(8)), "one array for each buffer"),
        (reply_frames([["v", "object", [1]]], bytes(8)), "dtype"),
        (reply_frames([["v", "float32", [2]]], bytes(8)), "dtype"),
        (reply_frames([["v", "float64", [2]]], bytes(15)), "does not match"),
        (reply_frames([["v", "float64", [10**12]]], bytes(8)), "shape"),
        (reply_frames([["v", "float64", [-1]]], bytes(8)), "shape"),
        (reply_frames([["v", "float64", [1, 1, 1]]], bytes(8)), "shape"),
        (reply_frames([["v", "float64", [1]]] * 2, bytes(8), bytes(8)), "new name"),
        (reply_frames([["v", "float64", []]], np.array(np.nan).tobytes()), "NaN"),
        (reply_frames([["v", "complex128", [1]]], np.array([0, np.inf]).tobytes()), "NaN or infinity"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(frames, cause):
    with pytest.raises(BadMessageError, match=cause):
        decode(frames)


def test_the_size_limit_counts_all_the_buffers_together(monkeypatch):
    monkeypatch.setattr(codec, "MAX_PAYLOAD_BYTES", 100)
    with pytest.raises(BadMessageError, match="size limit"):
        decode(reply_frames([["a", "float64", [8]], ["b", "float64", [8]]], bytes(64), bytes(64)))


def test_another_version_is_named_but_its_refusal_is_understood():
    with pytest.raises(VersionError, match="version 2"):
        decode(reply_frames([], version=2))
    assert decode([msgpack.packb({"version": 9, "type": "refuse", "reason": "too old"})]).reason == "too old"


def test_a_request_for_a_huge_reply_is_refused_before_anything_is_allocated():
    task = to_task(Request("gram", {"g": Slot((1,))}), TICKET, [])
    greedy = task.model_copy(update={"slots": {"g": Slot((10**6, 10**6))}})
    with pytest.raises(InputError, match="over the limit"):
        to_query(greedy)


def test_a_norm_cannot_be_nan_in_an_event():
    fields = dict.fromkeys(
        ["tol", "gradient_norm", "residual_norm", "preconditioner_residual", "seconds"], 1.0
    )
    counts = dict.fromkeys(["round", "bytes_sent", "bytes_received"], 1)
    with pytest.raises(ValueError, match="finite"):
        RoundEvent(method="m", error=float("nan"), error_is_true=True, **fields, **counts)


@given(st.integers(0, 2**32), st.floats(0, 1), st.sampled_from(["float64", "complex128"]))
def test_a_share_adds_up_the_same_however_it_is_packed(seed, density, dtype):
    generator = np.random.default_rng(seed)
    share = {
        "m": (generator.standard_normal((80, 70)) * (generator.random((80, 70)) < density)).astype(dtype)
    }
    slots = {"m": Slot((80, 70), dtype)}
    packed = decode(on_the_wire(Reply(ticket=TICKET, arrays=pack_share(share)))).arrays
    check_share(packed, slots)
    total = zeros(slots)
    add_share(total, packed)
    assert np.array_equal(total["m"], share["m"])
    assert sum(array.nbytes for array in packed.values()) <= share["m"].nbytes * min(1, 0.05 + 4 * density)


@pytest.mark.parametrize(
    "packed",
    [
        {},
        {"m": np.zeros(5)},
        {"m": np.zeros((4, 1))},
        {"m": np.zeros(4, complex)},
        {"m": np.zeros(4), "other": np.zeros(4)},
        {"m@": np.array([0], np.uint32)},
        {"m": np.ones(1), "m@": np.array([4], np.uint32)},
        {"m": np.ones(2), "m@": np.array([1, 1], np.uint32)},
        {"m": np.ones(2), "m@": np.array([0.0, 1.0])},
        {"m": np.ones(()), "m@": np.array(1, np.uint32)},
    ],
)
def test_a_share_that_does_not_fit_the_request_is_refused(packed):
    with pytest.raises(BadMessageError):
        check_share(packed, {"m": Slot((4,))})


JUNK = [None, True, -1, 2**64 - 1, 1.5, float("nan"), "", "x" * 300, b"\xff", [], [[]], {}, {"a": None}]
JUNK += [msgpack.ExtType(5, b"x"), msgpack.Timestamp(1), [2**40, 0]]


def spoil_value(value, chance):
    if isinstance(value, dict | list) and value and chance.random() < 0.8:
        key = chance.choice(list(value)) if isinstance(value, dict) else chance.randrange(len(value))
        if chance.random() < 0.1:
            del value[key]
        else:
            value[key] = spoil_value(value[key], chance)
        return value
    return chance.choice(JUNK)


def spoil(frames, chance):
    index, kind = chance.randrange(len(frames)), chance.randrange(6)
    frame = bytearray(frames[index])
    if kind < 2:
        return [msgpack.packb(spoil_value(msgpack.unpackb(frames[0]), chance)), *frames[1:]]
    if kind == 2:
        return chance.choices(frames, k=chance.randrange(5))
    if kind == 3:
        del frame[chance.randrange(len(frame)) :]
    else:
        start = chance.randrange(len(frame))
        frame[start : start + chance.randrange(4)] = chance.randbytes(chance.randrange(4))
    return [*frames[:index], bytes(frame), *frames[index + 1 :]]


@pytest.mark.parametrize("cases", [20_000, pytest.param(500_000, marks=pytest.mark.slow)])
def test_fuzzed_frames_are_refused_or_are_valid_messages(cases):
    chance = random.Random(cases)
    seeds = [on_the_wire(message) for message in SAMPLES + WITH_ARRAYS * 4]
    refused = 0
    for _ in range(cases):
        try:
            message = decode(spoil(chance.choice(seeds), chance))
        except BadMessageError:
            refused += 1
        else:
            assert all(np.isfinite(array).all() for array in getattr(message, "arrays", {}).values())
            assert decode(on_the_wire(message)).model_dump() == message.model_dump()
    assert cases / 2 < refused < cases


@pytest.mark.parametrize("message", WITH_ARRAYS, ids=lambda message: message.type)
def test_a_header_that_repeats_is_read_once_and_its_buffers_every_time(message):
    for number in (0, 255, 2**63 - 1):
        header, *buffers = on_the_wire(message.model_copy(update={"ticket": Ticket("e", number)}))
        assert msgpack.unpackb(header)["ticket"] == ["e", number]
        assert decode([header, *buffers]).ticket == ("e", number)
    for wrong in ([np.full(3, np.nan).tobytes(), *buffers[1:]], [buffers[0][:-8], *buffers[1:]], buffers[1:]):
        with pytest.raises(BadMessageError):
            decode([header, *wrong])
    with pytest.raises(BadMessageError):
        decode([header[:-8] + b"\xff" * 8, *buffers])


def test_another_number_at_the_end_of_a_header_is_not_taken_for_the_ticket():
    for last in (2**40, 2**41):
        assert decode(reply_frames([], unknown=last)).ticket == TICKET


def test_a_report_holds_no_nan():
    with pytest.raises(BadMessageError):
        decode(reply_frames([], reports={"a": {"rows": [float("nan")]}}))
