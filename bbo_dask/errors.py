"""The errors that users are meant to read: each names its cause and the mend."""


class InputError(ValueError):
    """A configuration, catalog, folder or option cannot be used. The command exits with 2."""


class RunError(RuntimeError):
    """Good input failed to run: a cluster, a disk or a solver gave out. Exit status 1."""


class LostWorkError(RunError):
    """The cluster has lost data that it cannot compute again."""
