import base64
import json

import pytest

from enforcer.store.codec import encode
from enforcer.wire import packing
from enforcer.wire.batches import Batch, Run, SourceSet, SourceTopic, Watermark
from enforcer.wire.compat import v1 as formats_v1
from enforcer.wire.items import Copy, Extra, Item
from tests.support import failure

ROW = ("zoë", 1, 1.0, -(2**63))
COPY = Copy("clean", 1, 5, None, b"\xff", [("trace", b"\0"), ("trace", None)])


def test_a_batch_comes_back_exactly():
    extra = Extra("r", ("use", ROW), 2.5, copy=COPY, shared="a:0")
    items = [
        Item(7, 1, 2, 3, "use", ROW),
        Item(8, 1, 2, 3, parts={"g": {"use": {ROW: None}}}, extra=extra),
    ]
    run = Run("a:0", 7, 9, Watermark(2, 3, 4.5), 4.0, 6, earliest=False, shares=True, items=items)
    batch = Batch(9.5, b"digest", [run], SourceSet(1, (SourceTopic("t", "a", 2),), True, 1.0))
    assert repr(packing.unpack(packing.pack(batch), Batch, "here")) == repr(batch)


def test_the_bytes_of_version_2_stay_as_they_are():
    run = Run(
        "a:0", 0, 1, Watermark(2, 3, 0.0), 0.0, 0, True, False, [Item(0, 2, 2, 3, "e", ("x",))]
    )
    zero = b"\xcb" + bytes(8)
    assert packing.pack(Batch(0.0, b"d", [run])) == (
        b"2\x95" + zero + b"\xc4\x01d\x91\x99\xa3a:0\x00\x01\x93\x02\x03" + zero + zero
        + b"\x00\xc3\xc2\x91\x98\x00\x02\x02\x03\xa1e\x91\xa1x\xc0\xc0\xc0\xc0"
    )  # fmt: skip


@pytest.mark.parametrize("data", [None, b"", b"hello", b"2", b"2\x91\x01", b"1[]"])
def test_what_is_no_batch_is_refused_with_its_place(data):
    message, _, advice = failure(packing.unpack, data, Batch, "t[0] offset 3")
    assert message == "the record at t[0] offset 3 is not a batch"
    assert "send events to the events topic" in advice


def test_a_later_version_is_refused():
    assert "unknown format 3" in failure(packing.unpack, b"3\x90", Batch, "here")[0]


def test_a_batch_of_version_1_reads_with_all_that_it_asks_for():
    gate = {"topic": "clean", "partition": 1, "timestamp": 5, "key": None}
    gate |= {
        "value": base64.b64encode(b"\xff").decode(),
        "headers": [["trace", "AA=="], ["trace", None]],
    }
    extra = {"request": "r", "expires": 1, "subject": ["use", ROW], "gate": gate}
    items = [
        ["a:0", 7, 1, 3, {"g": [["use", ROW]]}, extra],
        ["a:1", 2, -1, 3, {}, {"confirm": "c"}],
    ]
    data = json.dumps({"v": 1, "at": 9, "layout": "x", "closes": 4, "items": items}).encode()
    asked = Item(
        7, 1, 1, 3, parts={"g": {"use": {ROW: None}}}, extra=Extra("r", ("use", ROW), copy=COPY)
    )
    confirmed = Item(2, -1, -1, 3, parts={}, extra=Extra(confirm="c"))
    assert formats_v1.unpack_batch(data, "") == (9, [("a:0", asked), ("a:1", confirmed)], 4)
    assert "is not a batch" in failure(formats_v1.unpack_batch, b'{"name": "use"}', "here")[0]


def test_a_marker_of_version_1_gives_the_next_offset_of_each_source():
    marker = formats_v1.unpack_marker(encode((12, (5, 4, (("a:0", 7),)), (("g", 2),))))
    assert (marker.offset, marker.now, marker.closed, marker.generations) == (12, 5, 4, {"g": 2})
    assert marker.merge.fronts["a:0"].position == 8
