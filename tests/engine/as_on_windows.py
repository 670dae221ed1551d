"""Shows mcengine's own modules a system like Windows. Libraries keep the real one, as they have their own branches.

Copied to a folder on PYTHONPATH as `sitecustomize.py`, it takes effect in every process, local workers included.
"""

import builtins
import contextlib
import errno
import os
import re
import sys
import types

ABSENT_MODULES = {"fcntl", "resource", "pwd", "grp", "termios", "tty", "pty", "posix", "syslog"}
ABSENT_NAMES = {
    "os": r"p(read|write)v?|fork\w*|killpg|sched_\w+|gete?[ug]id|[gs]et(sid|pgid|pgrp|priority|loadavg)|nice|uname|"
    r"f?statvfs|sysconf|f(chmod|chown|datasync)|chown|mkfifo|lockf|wait[34]|register_at_fork|posix_\w+|"
    r"O_(DIRECTORY|CLOEXEC|NOFOLLOW|NONBLOCK|SYNC|TMPFILE)",
    "signal": r"pthread_\w+|alarm|pause|setitimer|SIG_(UN)?BLOCK|SIG_SETMASK|SIG(?!_|INT$|TERM$|ABRT$)\w+",
    "time": r"clock_\w+|pthread_\w+|tzset",
    "socket": r"AF_UNIX",
}
FORBIDDEN_IN_A_NAME = re.compile(r'[<>:"|?*\\\x00-\x1f]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.IGNORECASE)


class Without(types.ModuleType):
    def __init__(self, module, absent="", **changed):
        vars(self).update(changed, _module=module, _absent=absent)

    def __getattr__(self, name):
        if re.fullmatch(self._absent, name):
            raise AttributeError(f"Windows has no {self._module.__name__}.{name}")
        return getattr(self._module, name)

    def __setattr__(self, name, value):
        setattr(self._module, name, value)


def _refuse(*_):
    raise TypeError("this fails on Windows")


def _read(file, count):
    """The first byte of a locked file is closed to all others."""
    if os.readlink(f"/proc/self/fd/{file}").endswith("/lock") and os.lseek(file, 0, os.SEEK_CUR) == 0:
        raise PermissionError(errno.EACCES, "Permission denied")
    return os.read(file, count)


def _as_seen(module):
    changed = {
        "os": lambda: {"name": "nt", "read": _read},
        "ctypes": lambda: {"CDLL": _refuse},
        "psutil": lambda: {"POSIX": False, "Process": lambda *pid: _process(module, *pid)},
        "multiprocessing": lambda: {"resource_tracker": types.SimpleNamespace(ensure_running=_refuse)},
    }
    name = module.__name__
    if name in changed or name in ABSENT_NAMES:
        return Without(module, ABSENT_NAMES.get(name, ""), **changed.get(name, dict)())
    return module


def _process(psutil, *pid):
    return Without(psutil.Process(*pid), "num_fds|uids|gids|terminal|rlimit|cpu_num")


def _importing(name, globals=None, locals=None, fromlist=(), level=0, real=builtins.__import__):
    if str((globals or {}).get("__name__")).partition(".")[0] != "mcengine":
        return real(name, globals, locals, fromlist, level)
    if name in ABSENT_MODULES:
        raise ModuleNotFoundError(f"Windows has no {name}")
    return _as_seen(real(name, globals, locals, fromlist, level))


def _open_here():
    for file in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            yield os.readlink(f"/proc/self/fd/{file}")


def _audit(event, arguments):
    """Under the current folder, names must suit Windows, and what is open can be neither moved nor removed."""
    if event not in ("open", "os.mkdir", "os.rename", "os.remove") or isinstance(arguments[0], int):
        return
    for path in map(os.path.abspath, map(os.fsdecode, arguments[: 1 + (event == "os.rename")])):
        if not path.startswith(f"{os.getcwd()}/"):
            continue
        if FORBIDDEN_IN_A_NAME.search(os.path.basename(path)):
            raise OSError(errno.EINVAL, "Invalid argument", path)
        if event in ("os.rename", "os.remove") and any(f"{one}/".startswith(f"{path}/") for one in _open_here()):
            raise PermissionError(errno.EACCES, "The file is being used by another process", path)


if __name__ == "sitecustomize":
    builtins.__import__ = _importing
    sys.addaudithook(_audit)
    sys.stdout.reconfigure(encoding="cp1252")
    sys.stderr.reconfigure(encoding="cp1252", errors="backslashreplace")
