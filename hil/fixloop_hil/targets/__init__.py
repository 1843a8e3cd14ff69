"""The places where a `Program` can run, behind the one interface in `base`.

They are the `interpreter`, a library on the `host`, a core in the `emulator`, a board in `qemu`,
and a `remote` board on a serial line. The last two speak the protocol in `link`.
"""
