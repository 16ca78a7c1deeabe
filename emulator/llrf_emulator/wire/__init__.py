"""Messages to and from bytes, and a thin ZMQ link on top. `docs/protocol.md` describes them."""
