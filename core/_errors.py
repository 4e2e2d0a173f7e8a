"""The errors that fairmeter raises on purpose. Their text is written for the user."""


class FairmeterError(Exception):
    """Something failed for a reason that the message names."""


class InputError(FairmeterError, ValueError):
    """The input is wrong. The message names the place and the cause."""


class PrerequisiteError(FairmeterError):
    """The machine lacks something. The message says how to get it."""


class AllocationError(FairmeterError):
    """A policy failed, or returned rates that the network cannot carry."""


class RunError(FairmeterError):
    """The lab, the controller or a switch failed."""
