"""The wire formats, with no network."""

import contextlib

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from llrf_emulator import InputError
from llrf_emulator.wire import messages, stream
from llrf_emulator.wire.frames import AttachRequest, FrameKind, Header, Terms

U32, SAMPLE = st.integers(0, 2**32 - 1), st.integers(0, 2**62)
REAL = st.floats(0, 1e9)


@given(st.builds(Header, st.sampled_from(FrameKind), st.integers(0, 15), U32, U32, SAMPLE, SAMPLE))
def test_a_header_survives(header):
    assert Header.unpack(header.pack()) == header and len(header.pack()) == 32


@given(
    st.builds(
        AttachRequest, U32, st.integers(1, 2**32 - 1), U32, REAL, st.booleans(), st.booleans()
    ),
    st.builds(Terms, REAL, REAL, REAL, *[U32] * 7, st.integers(0, 7), SAMPLE),
)
def test_an_attachment_survives(asked, terms):
    assert (AttachRequest.unpack(asked.pack()), Terms.unpack(terms.pack())) == (asked, terms)


def test_the_layout_is_the_documented_one():
    frame = Header(FrameKind.DRIVE, 8, 0x01020304, 2, 5, 6).pack()
    assert (
        frame.hex(" ", -4)
        == "4c4c5246 01030800 04030201 02000000 05000000 00000000 06000000 00000000"
    )


@given(arrays("<c8", st.tuples(st.just(3), st.integers(1, 3), st.integers(0, 9))), SAMPLE)
def test_samples_and_arrays_survive(waves, first_sample):
    message, view = stream.blank_samples(7, first_sample, 2, *waves.shape[1:])
    view.waves[:], view.status[:] = waves, 3
    found = stream.unpack_samples(message.tobytes())
    assert (found.number, found.first_sample, found.waves.tobytes()) == (
        7,
        first_sample,
        waves.tobytes(),
    )
    values, unpacked = messages.unpack(
        messages.pack({"sample": np.int64(first_sample)}, {"waves": waves})
    )
    assert values == {"sample": first_sample} and unpacked["waves"].tobytes() == waves.tobytes()


@given(
    st.sampled_from([b"", b"LLRF\x01\x01", b"LLRS\x01\0\0\0", b'{"arrays": ']),
    st.binary(max_size=90),
)
def test_any_bytes_are_read_or_refused(start, rest):
    readers = (
        AttachRequest.unpack,
        Terms.unpack,
        stream.unpack_samples,
        stream.unpack_triggers,
        lambda data: messages.unpack([data]),
    )
    for read in readers:
        with contextlib.suppress(InputError):
            assert read(start + rest) is not None
