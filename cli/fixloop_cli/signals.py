"""Ends a command in the same orderly way after Ctrl-C, a request to terminate, or a hang-up."""

import _thread  # threading takes longer to import, and Ctrl-C is not yet caught
import os
import signal
import sys
import time

INTERRUPTED = "Interrupted. Nothing was left half-written."
_SIGNALLED = 128  # a shell reports death by signal n as 128 + n
_GRACE = 5.0  # s for cleaning up. The output folder and the children survive a harder end too
_RETRY = 0.01  # s; long enough to leave a destructor


class Signals:
    """The first signal raises KeyboardInterrupt. Later ones let the cleaning up finish."""

    def __init__(self) -> None:
        self.exit_status = 0  # until a signal comes
        self._armed = True

    def catch(self) -> None:
        """Takes over the three signals, but for any that the process was told to ignore."""
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)  # Windows has no SIGHUP
            if number and signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, self._interrupt)
        sys.unraisablehook = self._raise_again

    def disarm(self) -> None:
        """From here on, signals are ignored: the command has ended."""
        self._armed = False

    def _interrupt(self, number: int, frame: object) -> None:
        if not self._armed:
            return
        self._armed = False
        self.exit_status = _SIGNALLED + number
        _thread.start_new_thread(self._exit_after_grace, ())
        raise KeyboardInterrupt

    def _exit_after_grace(self) -> None:
        """In case a library has swallowed the exception."""
        time.sleep(_GRACE)
        os._exit(self.exit_status)

    def _raise_again(self, lost: "sys.UnraisableHookArgs") -> None:
        """Python prints and drops an exception in a destructor or in a callback from C."""
        if lost.exc_type is KeyboardInterrupt and self.exit_status:
            _thread.start_new_thread(self._signal_again, ())
        elif not self.exit_status:  # what an interrupt left half built may fail to be destroyed
            sys.__unraisablehook__(lost)

    def _signal_again(self) -> None:
        time.sleep(_RETRY)
        self._armed = True
        os.kill(os.getpid(), self.exit_status - _SIGNALLED)
